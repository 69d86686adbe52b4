package daemon

import (
	"net/netip"
	"testing"
	"time"
)

var noon = time.Date(2020, 1, 1, 12, 0, 0, 0, time.UTC)

// arrive has count visitors come from addr, and starts those whose turn it is. It returns the last.
func arrive(b *lobby, addr string, count int, spoke bool) (last *visitor) {
	for range count {
		last = &visitor{fd: -1, addr: netip.MustParseAddr(addr), since: noon, spoke: spoke}
		b.arrive(last)
		if v := b.next(noon); v != nil {
			b.enter(v, new(monitor), noon)
		}
	}
	return last
}

func TestOneAddressCannotFillTheLobby(t *testing.T) {
	b := newLobby(1<<16, false)
	arrive(&b, "2001:db8::1", 100, false)
	arrive(&b, "2001:db8:0:ff::2", 100, false)
	if len(b.greeting) != maxGreetingPerAddr {
		t.Errorf("%d handshakes from one network", len(b.greeting))
	}
	if arrive(&b, "192.0.2.1", 1, false).monitor == nil {
		t.Error("another address must not wait")
	}
}

func TestStrangersMakeWay(t *testing.T) {
	b := newLobby(1<<16, false)
	for _, addr := range []string{"192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4", "192.0.2.5"} {
		arrive(&b, addr, maxGreetingPerAddr, false)
	}
	client := arrive(&b, "192.0.2.1", 1, true)
	arrive(&b, "192.0.2.1", 5, false)
	if len(b.greeting) != maxGreeting || b.stalling(noon.Add(graceTime-1)) != nil || b.next(noon) != nil {
		t.Fatalf("%d handshakes, and none may end within its grace", len(b.greeting))
	}
	if slow := b.stalling(noon.Add(graceTime)); len(slow) != len(b.waiting) || b.next(noon) != client {
		t.Errorf("%d made way for %d, and the next is %+v", len(slow), len(b.waiting), b.next(noon))
	}
	if b.overdue(noon.Add(time.Hour)); len(b.all())+len(b.perSource)+len(b.moved) != 0 {
		t.Errorf("left over: %+v", b)
	}
}

func TestABusyLobbyDropsNobody(t *testing.T) {
	b, late := newLobby(1<<16, false), noon.Add(starveTime-1)
	arrive(&b, "192.0.2.1", 200, true)
	b.leave(b.greeting[0], late)
	b.enter(b.next(noon), new(monitor), late)
	if slow := b.stalling(late); slow != nil {
		t.Errorf("%d were dropped while handshakes were ending", len(slow))
	}
}

func TestAProxyIsNotOneAddress(t *testing.T) {
	b := newLobby(1<<16, true)
	if arrive(&b, "127.0.0.1", 100, true); len(b.greeting) != 100 {
		t.Errorf("%d handshakes", len(b.greeting))
	}
}

func TestAFullQueueShedsTheCrowd(t *testing.T) {
	b := newLobby(8, false)
	arrive(&b, "192.0.2.1", 4, false)
	lone := arrive(&b, "192.0.2.2", 1, false)
	arrive(&b, "192.0.2.1", 50, true)
	if len(b.waiting) != 4 || b.waiting[0] != lone {
		t.Errorf("%+v", b.waiting)
	}
}

func TestShortHandshakesDoNotShieldIdleOnes(t *testing.T) {
	b, late := newLobby(16, false), noon.Add(starveTime)
	arrive(&b, "192.0.2.1", 7, true)
	short := arrive(&b, "192.0.2.2", 1, true)
	client := arrive(&b, "192.0.2.3", 1, true)
	b.leave(short, late)
	b.enter(&visitor{addr: short.addr}, new(monitor), late)
	b.arrive(&visitor{addr: netip.MustParseAddr("192.0.2.4"), since: late, spoke: true})
	if slow := b.stalling(late); len(slow) != 1 || b.next(late) != client {
		t.Errorf("%d made way, and the next is %+v", len(slow), b.next(late))
	}
}

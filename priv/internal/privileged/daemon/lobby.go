package daemon

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Limits on connections that have not been let into a module.
const (
	maxGreeting        = 256  // that have processes
	maxGreetingPerAddr = 64   // an IPv6 /48 counts as one address
	maxWaiting         = 4096 // that have only been accepted

	// patience is what a client gets for each stage of the handshake, and for waiting its turn.
	patience = 60 * time.Second
	// A handshake that has taken graceTime makes way for those that wait, once none has ended for stallTime.
	graceTime = 3 * time.Second
	stallTime = time.Second
	// A client that has waited starveTime gets that even while others end, since strangers can make those.
	starveTime = 5 * time.Second
)

// A visitor is a connection that has not been let into a module.
type visitor struct {
	fd    int // until a monitor has it
	addr  netip.Addr
	since time.Time
	spoke bool // it has sent something
	// proxied is set while addr is only that of a proxy, which many clients share.
	proxied bool
	*monitor
}

func (v *visitor) source() netip.Prefix {
	bits := 32
	if v.addr.Is6() {
		bits = 48
	}
	source, _ := v.addr.Prefix(bits) // an address of neither kind gives the zero Prefix
	return source
}

// speaks reports whether v has sent anything. Real clients greet at once.
func (v *visitor) speaks() bool {
	if !v.spoke {
		n, err := unix.IoctlGetInt(v.fd, unix.SIOCINQ)
		v.spoke = err == nil && n > 0
	}
	return v.spoke
}

func (v *visitor) starves(now time.Time) bool { return now.Sub(v.since) >= starveTime && v.speaks() }

// A lobby decides whose turn it is, so that idle or slow strangers cannot keep real clients out.
type lobby struct {
	waiting, greeting []*visitor // oldest first
	perSource         map[netip.Prefix]int
	room              int // descriptors for both lists
	proxied           bool
	moved             map[netip.Prefix]time.Time // when a handshake last ended, for the sources in perSource
	anyMoved          time.Time
}

func newLobby(room int, proxied bool) lobby {
	return lobby{room: max(room, 2), proxied: proxied, perSource: make(map[netip.Prefix]int), moved: make(map[netip.Prefix]time.Time)}
}

func (b *lobby) all() []*visitor { return slices.Concat(b.waiting, b.greeting) }

func (b *lobby) full() bool { return len(b.greeting) >= min(maxGreeting, b.room/2) }

func (b *lobby) crowded(v *visitor) bool {
	return !v.proxied && b.perSource[v.source()] >= maxGreetingPerAddr
}

// arrive adds v to those that wait, and returns one that there is then no room for.
func (b *lobby) arrive(v *visitor) *visitor {
	v.proxied, b.waiting = b.proxied, append(b.waiting, v)
	if len(b.waiting) <= min(maxWaiting, b.room/2) {
		return nil
	}
	return b.shed()
}

// shed removes the oldest that waits from the source with most of them, a silent one if it can.
func (b *lobby) shed() *visitor {
	counts, most := make(map[netip.Prefix]int), b.waiting[0].source()
	for _, v := range b.waiting {
		if counts[v.source()]++; counts[v.source()] > counts[most] {
			most = v.source()
		}
	}
	// The newest has had no time to speak.
	i := slices.IndexFunc(b.waiting[:len(b.waiting)-1], func(v *visitor) bool { return v.source() == most && !v.speaks() })
	if i < 0 {
		i = slices.IndexFunc(b.waiting, func(v *visitor) bool { return v.source() == most })
	}
	v := b.waiting[i]
	b.waiting = slices.Delete(b.waiting, i, i+1)
	return v
}

func shortOfDescriptors(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE)
}

// shrink removes enough that wait to free the descriptors that starting a monitor takes.
func (b *lobby) shrink() (shed []*visitor) {
	for len(shed) < 8 && len(b.waiting) > 1 {
		shed = append(shed, b.shed())
	}
	return shed
}

// next returns the visitor whose turn it is, or nil. Those that have spoken come
// first, then the sources with the fewest handshakes, then those that starve, then
// the newest: a backlog of strangers must not stand in front of a client.
func (b *lobby) next(now time.Time) (best *visitor) {
	if b.full() {
		return nil
	}
	for _, v := range slices.Backward(b.waiting) {
		switch {
		case b.crowded(v):
		case best == nil, v.speaks() && !best.speaks():
			best = v
		case v.spoke == best.spoke:
			if more := b.perSource[v.source()] - b.perSource[best.source()]; more < 0 || more == 0 && v.starves(now) && !best.starves(now) {
				best = v
			}
		}
	}
	return best
}

// enter notes that m serves v.
func (b *lobby) enter(v *visitor, m *monitor, now time.Time) {
	b.waiting = slices.DeleteFunc(b.waiting, func(w *visitor) bool { return w == v })
	v.fd, v.monitor, v.since, b.greeting = -1, m, now, append(b.greeting, v)
	b.perSource[v.source()]++
}

// identify gives v the address that its proxy has named.
func (b *lobby) identify(v *visitor, addr netip.Addr) {
	b.uncount(v)
	v.addr, v.proxied = addr, false
	b.perSource[v.source()]++
}

func (b *lobby) uncount(v *visitor) {
	if b.perSource[v.source()]--; b.perSource[v.source()] == 0 {
		delete(b.perSource, v.source())
		delete(b.moved, v.source())
	}
}

// leave notes that v's handshake has ended by itself.
func (b *lobby) leave(v *visitor, now time.Time) {
	b.moved[v.source()], b.anyMoved = now, now
	b.remove(v)
}

func (b *lobby) remove(v *visitor) {
	b.uncount(v)
	b.greeting = slices.DeleteFunc(b.greeting, func(w *visitor) bool { return w == v })
}

// overdue removes those that have had all their time.
func (b *lobby) overdue(now time.Time) (late []*visitor) {
	for len(b.waiting) > 0 && now.Sub(b.waiting[0].since) > patience {
		late, b.waiting = append(late, b.waiting[0]), b.waiting[1:]
	}
	// A protocol child keeps to its own limit for both stages. This is for one that does not.
	for len(b.greeting) > 0 && now.Sub(b.greeting[0].since) > 2*patience+graceTime {
		late = append(late, b.greeting[0])
		b.remove(b.greeting[0])
	}
	return late
}

// stalling removes a handshake that is past its grace for each that waits because of such.
func (b *lobby) stalling(now time.Time) (slow []*visitor) {
	if len(b.greeting) == 0 || now.Sub(b.greeting[0].since) < graceTime {
		return nil
	}
	full, stuck := b.full(), now.Sub(b.anyMoved) >= stallTime
	wanted, others := make(map[netip.Prefix]int), 0
	for _, v := range b.waiting {
		switch crowded := b.crowded(v); {
		case !crowded && full && (stuck || v.starves(now)):
			others++
		case crowded && (now.Sub(b.moved[v.source()]) >= stallTime || v.starves(now)):
			wanted[v.source()]++
		}
	}
	old := slices.DeleteFunc(slices.Clone(b.greeting), func(v *visitor) bool { return now.Sub(v.since) < graceTime })
	slices.SortStableFunc(old, func(v, w *visitor) int { return b.perSource[w.source()] - b.perSource[v.source()] })
	for _, v := range old {
		switch {
		case wanted[v.source()] > 0:
			wanted[v.source()]--
		case others > 0:
			others--
		default:
			continue
		}
		slow = append(slow, v)
		b.remove(v)
	}
	return slow
}

package tests

import (
	"cmp"
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"math/bits"
	"slices"
	"strings"

	"golang.org/x/crypto/md4" //nolint:staticcheck // the old protocols use it
	"golang.org/x/sys/unix"
)

// A peer is another implementation of rsync. It speaks protocols 27 to 31 in
// either role, and goes by the book but for its habit.
type peer struct {
	*rogue
	habit   *habit
	version int32
	seed    int32

	request peerRequest // that a sender is answering
	got     string      // the file data that a receiver has had
}

// A peerRequest is an item, with its signature's head if it asks for data.
type peerRequest struct {
	index int32
	flags uint16
	head  []byte
}

const wantsData = 0x8000

// A moment is a place in the session where a habit can step in.
type moment int

const (
	atGreeting moment = iota // the version, or a daemon's greeting
	atVerdict                // a daemon's OK, or the module that its client names
	atArguments
	atFlags
	atRules
	atList
	atItem   // a request, or the start of an answer
	atHead   // of the signature, or its echo
	atData   // a sender's tokens and checksum
	atMarker // the first that ends a phase
	atSecondMarker
	atStats   // of a sender; a receiver has just had them
	atGoodbye // the last marker of a receiver, and of a sender from protocol 31
	atEnd
)

type acts map[moment]func(*peer)

// at plays a moment, for which usual is what the protocol asks.
func (p *peer) at(m moment, usual func()) {
	if act := p.habit.before[m]; act != nil {
		act(p)
	}
	if act := p.habit.instead[m]; act != nil {
		act(p)
	} else if usual != nil {
		usual()
	}
}

func (p *peer) compact() bool { return p.version >= 30 }

func (p *peer) play(c rogueRun) {
	p.shakeHands(c)
	if c.rogueSends {
		p.playSender()
	} else {
		p.playReceiver()
	}
	p.at(atEnd, nil)
	p.hangUp()
}

func (p *peer) shakeHands(c rogueRun) {
	if c.daemon {
		p.holdDialogue(c)
	} else {
		p.at(atGreeting, func() { p.send(le32(p.version)) })
		p.int32()
	}
	p.seed = 1
	if p.server {
		p.at(atFlags, func() {
			if p.compact() && c.incremental {
				p.send([]byte{1})
			} else if p.compact() {
				p.send([]byte{0})
			}
			p.send(le32(p.seed))
		})
	} else {
		if p.compact() {
			p.read(1)
		}
		p.seed = p.int32()
	}
	p.framed, p.rawIn, p.rawOut = true, p.server && !p.compact(), !p.server && !p.compact()
	if p.server != c.rogueSends && !strings.Contains(c.options, "--delete") {
		return
	}
	if !p.server {
		p.at(atRules, func() { p.send(le32(0)) })
	}
	for n := int32(1); p.server && n != 0; p.read(int(n)) {
		n = p.int32()
	}
}

func (p *peer) holdDialogue(c rogueRun) {
	end := "\n"
	if p.compact() {
		end = "\x00"
	}
	p.at(atGreeting, func() { p.say(fmt.Sprintf("@RSYNCD: %d.0\n", p.version)) })
	if p.server {
		p.at(atVerdict, func() { p.say("@RSYNCD: OK\n") })
		p.until(end + end)
		return
	}
	p.at(atVerdict, func() { p.say("m\n") })
	p.until("@RSYNCD: OK\n")
	p.at(atArguments, func() { p.say(strings.Join(c.serverWords(), end), end, "m/", end, end) })
}

// These write a number as the version has it.

func (p *peer) count(v int32) []byte {
	if p.compact() {
		return wireVarint(v)
	}
	return le32(v)
}

func (p *peer) size(v int64) []byte {
	if p.compact() {
		return wireSize(v)
	}
	return binary.LittleEndian.AppendUint64(le32(-1), uint64(v))
}

func (p *peer) number(index int32) []byte {
	switch {
	case !p.compact():
		return le32(index)
	case index == -1:
		return []byte{0}
	}
	return wireIndex(index)
}

func (p *peer) item(index int32, flags uint16) []byte {
	if p.version < 29 {
		return p.number(index)
	}
	return binary.LittleEndian.AppendUint16(p.number(index), flags)
}

func (p *peer) marker() { p.send(p.number(-1)) }

// skip reads a number that is an int below protocol 30, and from then has at least so many bytes.
func (p *peer) skip(least int) {
	if !p.compact() {
		p.read(4)
		return
	}
	p.read(least - 1 + bits.LeadingZeros8(^p.read(1)[0]))
}

// next reads a request, or the start of an answer. Its index is -1 for a marker.
func (p *peer) next() peerRequest {
	r := peerRequest{flags: wantsData}
	if p.compact() {
		r.index = p.index()
	} else {
		r.index = p.int32()
	}
	if r.index == -1 {
		return peerRequest{index: -1}
	}
	if p.version >= 29 {
		r.flags = binary.LittleEndian.Uint16(p.read(2))
	}
	if r.flags&0x1000 != 0 {
		p.read(int(p.read(1)[0]))
	}
	if r.flags&wantsData != 0 && !p.habit.dry() {
		r.head = p.read(16)
	}
	return r
}

// A listed entry is one of a sender's list.
type listed struct {
	name  string
	mode  int32
	size  int64
	flags uint16
	nanos []byte // what follows the time
	rest  []byte // what follows the mode
}

func plainFile(name string) listed {
	return listed{name: name, mode: unix.S_IFREG | 0o644, size: int64(len(rogueContent))}
}

func plainDir(name string) listed { return listed{name: name, mode: unix.S_IFDIR | 0o755} }

// named lists directories for the names that start with "d:", and files for the others.
func named(names string) (entries []listed) {
	for name := range strings.FieldsSeq(names) {
		if dir, ok := strings.CutPrefix(name, "d:"); ok {
			entries = append(entries, plainDir(dir))
		} else {
			entries = append(entries, plainFile(name))
		}
	}
	return entries
}

// entries words a list, without its end.
func (p *peer) entries(entries []listed) (b []byte) {
	const top, twoBytes, longName, when = 0x01, 0x04, 0x40, 1_500_000_000
	for _, e := range entries {
		if e.name == "." {
			e.flags |= top
		}
		if b = append(b, byte(e.flags)|longName); e.flags > 0xFF {
			b[len(b)-1] |= twoBytes
			b = append(b, byte(e.flags>>8))
		}
		mtime := le32(when)
		if p.compact() {
			mtime = binary.LittleEndian.AppendUint64([]byte{0xF8}, when)
		}
		b = slices.Concat(b, p.count(int32(len(e.name))), []byte(e.name), p.size(e.size), mtime, e.nanos, le32(e.mode), e.rest)
	}
	return b
}

// list sends a whole list, with the tables of ids that follow it.
func (p *peer) list(entries []listed, tables ...[]byte) {
	if p.send(p.entries(entries), []byte{0}, slices.Concat(tables...)); !p.compact() {
		p.send(le32(0))
	}
}

// sum returns the checksum of a whole file.
func (p *peer) sum(content string) []byte {
	h := md5.New()
	if !p.compact() {
		h = md4.New()
		h.Write(le32(p.seed))
	}
	h.Write([]byte(content))
	return h.Sum(nil)
}

func (p *peer) data() []byte {
	return slices.Concat(le32(int32(len(rogueContent))), []byte(rogueContent), le32(0), p.sum(rogueContent))
}

func (p *peer) phases() int {
	if p.version < 29 {
		return 2
	}
	return 3
}

// endPhase sends the marker with that number, from 0.
func (p *peer) endPhase(n int) {
	switch n {
	case 0:
		p.at(atMarker, p.marker)
	case 1:
		p.at(atSecondMarker, p.marker)
	default:
		p.marker()
	}
}

func (p *peer) playSender() {
	p.at(atList, func() { p.list(named(cmp.Or(p.habit.names, "d:. d:d d/g f old"))) })
	for phase := -p.habit.segments; phase < p.phases(); {
		if p.request = p.next(); p.request.index == -1 {
			p.endPhase(phase)
			phase++
			continue
		}
		head := p.request.head
		if head != nil {
			p.read(int(binary.LittleEndian.Uint32(head) * (4 + binary.LittleEndian.Uint32(head[8:]))))
		}
		if p.at(atItem, func() { p.send(p.item(p.request.index, p.request.flags)) }); p.request.head != nil {
			p.at(atHead, func() { p.send(head) })
			p.at(atData, func() { p.send(p.data()) })
		}
	}
	p.at(atStats, func() {
		for i := 0; p.server && (i < 3 || i < 5 && p.version >= 29); i++ {
			p.send(p.size(1))
		}
	})
	if p.version >= 31 {
		p.next()
		p.at(atGoodbye, p.marker)
	}
	p.next()
}

// playReceiver asks for "f", out of the list 0 ".", 1 "f", 2 "hidden" and 3 "link".
func (p *peer) playReceiver() {
	p.readList()
	p.at(atList, nil)
	if p.at(atItem, func() { p.send(p.item(1, 0xA000)) }); !p.habit.dry() {
		p.at(atHead, func() { p.send(le32(0, 0, 0, 0)) })
	}
	for phase := range p.phases() {
		p.endPhase(phase)
		p.readAnswers()
	}
	for i := 0; !p.server && (i < 3 || i < 5 && p.version >= 29); i++ {
		p.skip(3)
	}
	if p.at(atStats, nil); p.version >= 31 {
		p.marker()
		p.next()
	}
	p.at(atGoodbye, p.marker)
}

func (p *peer) readList() {
	const sameMode, twoBytes, prefix, sameTime, nanos = 0x02, 0x04, 0x20, 0x80, 0x2000
	var mode int32
	for flags := int(p.read(1)[0]); flags != 0; flags = int(p.read(1)[0]) {
		if p.version >= 28 && flags&twoBytes != 0 {
			flags |= int(p.read(1)[0]) << 8
		}
		if flags&prefix != 0 {
			p.read(1)
		}
		p.read(int(p.read(1)[0]))
		if p.skip(3); flags&sameTime == 0 {
			p.skip(4)
		}
		if flags&nanos != 0 {
			p.skip(1)
		}
		if flags&sameMode == 0 {
			mode = p.int32()
		}
		if mode&unix.S_IFMT == unix.S_IFLNK && !strings.Contains(p.habit.options, "--no-l") {
			p.until("secret") // with which the only target ends
		}
	}
	if !p.compact() {
		p.int32()
	}
}

// readAnswers reads up to and including a marker.
func (p *peer) readAnswers() {
	for r := p.next(); r.index != -1; r = p.next() {
		if r.head == nil {
			continue
		}
		for n := p.int32(); n != 0; n = p.int32() {
			p.got += string(p.read(int(max(n, 0))))
		}
		p.read(16)
	}
}

package tests

import (
	"bufio"
	"bytes"
	"crypto/md5"
	"encoding/binary"
	"io"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// A rogue is a peer that speaks just enough of protocol 30 to lie in it. Its
// script runs in a goroutine, which ends when gorsync closes the connection.
type rogue struct {
	root   string // of the test's tree
	server bool
	in     *bufio.Reader
	out    io.Writer
	hangUp func()
	heard  bytes.Buffer // all that gorsync has sent

	framed   bool
	rawIn    bool // below protocol 30 a client's direction has no frames
	rawOut   bool
	left     int // in the frame being read
	previous int32
}

// A rogueWire opens a rogue's connection. HangUp ends only what the rogue sends.
type rogueWire func() (in io.ReadCloser, out io.Writer, hangUp func(), err error)

// play runs script on the wire, and then listens until gorsync closes. The channel tells of its end.
func (p *rogue) play(wire rogueWire, script func(*rogue)) <-chan struct{} {
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		in, out, hangUp, err := wire()
		if err != nil {
			return // gorsync then times out
		}
		defer in.Close()
		defer hangUp()
		p.in, p.out, p.hangUp, p.previous = bufio.NewReader(io.TeeReader(in, &p.heard)), out, hangUp, -1
		script(p)
		_, _ = io.Copy(io.Discard, p.in)
	}()
	return ended
}

// greet goes through the start-up that c calls for, up to the first frame of the transfer.
func (p *rogue) greet(c rogueRun) {
	switch {
	case !c.daemon:
		p.send(le32(30))
		p.int32()
	case p.server:
		p.admit()
	default:
		p.enter("m", append(c.serverWords(), "m/")...)
	}
	if p.server && c.incremental {
		p.send([]byte{1}, le32(1))
	} else if p.server {
		p.send([]byte{0}, le32(1))
	} else {
		p.read(1 + 4) // its flags and seed
	}
	p.framed = true
	for n := int32(1); p.server && c.rogueSends && n != 0; p.read(int(n)) {
		n = p.int32() // a filter rule
	}
}

const rogueGreeting = "@RSYNCD: 30.0\n"

// admit lets gorsync into any module, with any arguments.
func (p *rogue) admit() {
	p.say(rogueGreeting, "@RSYNCD: OK\n")
	p.until("\x00\x00")
}

// enter asks for a module, and once it is let in sends the arguments.
func (p *rogue) enter(module string, words ...string) {
	p.say(rogueGreeting, module, "\n")
	p.until("@RSYNCD: OK\n")
	p.say(strings.Join(words, "\x00"), "\x00\x00")
}

func (p *rogue) say(texts ...string) { p.send([]byte(strings.Join(texts, ""))) }

// until reads up to and including end.
func (p *rogue) until(end string) {
	for seen := ""; !strings.HasSuffix(seen, end); {
		seen += string(p.read(1))
	}
}

// flood repeats text until gorsync closes, or has taken more than any limit allows.
func (p *rogue) flood(text string) {
	data := []byte(strings.Repeat(text, 1+64<<10/len(text)))
	for sent := 0; sent < 2<<30 && p.send(data); sent += len(data) {
	}
}

// send reports whether gorsync is still there to take the bytes.
func (p *rogue) send(parts ...[]byte) bool {
	data := slices.Concat(parts...)
	if p.framed && !p.rawOut {
		return p.frame(0, data)
	}
	_, err := p.out.Write(data)
	return err == nil
}

func wireFrame(tag byte, data []byte) []byte {
	return append(le32(int32(7+tag)<<24|int32(len(data))), data...)
}

func (p *rogue) frame(tag byte, data []byte) bool {
	_, err := p.out.Write(wireFrame(tag, data))
	return err == nil
}

func (p *rogue) raw(n int) []byte {
	b := make([]byte, n)
	if _, err := io.ReadFull(p.in, b); err != nil {
		runtime.Goexit()
	}
	return b
}

func (p *rogue) read(n int) (b []byte) {
	for p.framed && !p.rawIn && len(b) < n {
		if p.left == 0 {
			head := binary.LittleEndian.Uint32(p.raw(4))
			if p.left = int(head & 0xFFFFFF); head>>24 != 7 {
				p.raw(p.left)
				p.left = 0
			}
		}
		part := min(p.left, n-len(b))
		b, p.left = append(b, p.raw(part)...), p.left-part
	}
	return append(b, p.raw(n-len(b))...)
}

func (p *rogue) int32() int32 { return int32(binary.LittleEndian.Uint32(p.read(4))) }

// index reads an index of a request, or -1.
func (p *rogue) index() int32 {
	switch first := p.read(1)[0]; first {
	case 0:
		return -1
	case 0xFF: // only the counts of deletions come so, and only once
		p.read(1 + 5)
		return p.index()
	case 0xFE:
		if b := p.read(2); b[0] < 0x80 {
			p.previous += int32(b[0])<<8 | int32(b[1])
		} else {
			p.previous = int32(binary.LittleEndian.Uint32(slices.Concat(b[1:], p.read(2), []byte{b[0] &^ 0x80})))
		}
	default:
		p.previous += int32(first)
	}
	return p.previous
}

func le32(values ...int32) (b []byte) {
	for _, v := range values {
		b = binary.LittleEndian.AppendUint32(b, uint32(v))
	}
	return b
}

// These write each number in its longest form, which needs no memory of earlier ones.

func wireVarint(v int32) []byte { return append([]byte{0xF0}, le32(v)...) }

func wireSize(v int64) []byte { return binary.LittleEndian.AppendUint64([]byte{0xFC}, uint64(v)) }

func wireIndex(v int32) []byte {
	if v < 0 {
		return append([]byte{0xFF}, wireIndex(-v)...)
	}
	return []byte{0xFE, byte(v>>24) | 0x80, byte(v), byte(v >> 8), byte(v >> 16)}
}

const rogueContent = "from the rogue\n"

func wireEntry(name string, mode int32, size int64) []byte {
	const longName, sameTime = 0x40, 0x80
	return slices.Concat([]byte{longName | sameTime}, wireVarint(int32(len(name))), []byte(name), wireSize(size), le32(mode))
}

func wireFile(name string) []byte {
	return wireEntry(name, unix.S_IFREG|0o644, int64(len(rogueContent)))
}
func wireDir(name string) []byte { return wireEntry(name, unix.S_IFDIR|0o755, 0) }

func wireLink(name, target string) []byte {
	return slices.Concat(wireEntry(name, unix.S_IFLNK|0o777, 0), wireVarint(int32(len(target))), []byte(target))
}

// wireList ends a list of entries.
func wireList(entries ...[]byte) []byte { return append(slices.Concat(entries...), 0) }

// wireItem starts a request for a file's data, or the answer to one.
func wireItem(index int32) []byte { return append(wireIndex(index), 0, 0x80) }

// wireData is the honest rest of an answer, after its head.
func wireData() []byte {
	sum := md5.Sum([]byte(rogueContent))
	return slices.Concat(le32(int32(len(rogueContent))), []byte(rogueContent), le32(0), sum[:])
}

// answer plays a sender to the end of the session. Reply, if not nil, words the answers.
func (p *rogue) answer(reply func(index int32, head []byte) []byte) {
	for done := 0; done < 3; {
		index := p.index()
		if index == -1 {
			done++
			p.send([]byte{0})
			continue
		}
		flags := p.read(2)
		if flags[1]&0x80 == 0 {
			p.send(wireIndex(index), flags)
			continue
		}
		head := p.read(16)
		p.read(int(binary.LittleEndian.Uint32(head) * (4 + binary.LittleEndian.Uint32(head[8:]))))
		if reply == nil {
			p.send(wireIndex(index), flags, head, wireData())
		} else {
			p.send(reply(index, head))
		}
	}
	if p.server {
		p.send(make([]byte, 5*3)) // statistics
	}
	p.index()
	p.hangUp()
}

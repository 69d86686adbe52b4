package proto

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/checksum"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/proto/internal/wire"
)

type fakeMonitor struct {
	mu      sync.Mutex
	lines   []string
	request *control.Arguments
	stop    chan *control.Stop
}

func (m *fakeMonitor) Line(_ report.Kind, text string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.lines = append(m.lines, text)
}

func (m *fakeMonitor) accept(a *control.Arguments) (*control.Accepted, error) {
	m.request = a
	return nil, errors.New("refused")
}

func (*fakeMonitor) Send(any) error                   { return nil }
func (*fakeMonitor) AddTrouble(entry.Trouble)         {}
func (*fakeMonitor) readRules(string) ([]byte, error) { return nil, fs.ErrNotExist }
func (m *fakeMonitor) stopped() <-chan *control.Stop  { return m.stop }
func (*fakeMonitor) lastWords(exit.Code, []string)    {}
func (*fakeMonitor) nudged() bool                     { return false }

func unhex(text string) []byte {
	b, _ := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	return b
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A rig runs a session between a test's peer and a test's filesystem child.
type rig struct {
	*testing.T
	mon    *fakeMonitor
	peer   *os.File
	in     *stream.Reader
	out    *stream.Writer
	result chan *control.Result
}

func newRig(t *testing.T, command string, change func(*control.ProtoSetup)) *rig {
	o := must(options.Parse("gorsync", strings.Fields(command), nil))
	ours, theirs, err := stream.Pipe()
	conn := must(ipc.Pair())
	g := &rig{T: t, mon: &fakeMonitor{stop: make(chan *control.Stop, 1)}, peer: os.NewFile(uintptr(conn[0]), "peer"), result: make(chan *control.Result, 1)}
	if err == nil {
		g.in, g.out, err = stream.Open(ours, o.Sender)
	}
	if err = errors.Join(err, g.peer.SetDeadline(time.Now().Add(20*time.Second))); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = g.peer.Close() })
	setup := &control.ProtoSetup{
		Setting: control.Setting{Options: *o, Stream: theirs, Sending: o.Sender},
		In:      conn[1], Out: must(unix.Dup(conn[1])), Batch: -1,
	}
	if change != nil {
		change(setup)
	}
	go func() { g.result <- run(g.mon, setup) }()
	return g
}

func (g *rig) says(text string) { must(g.peer.Write(unhex(text))) }

// hears reads as many bytes as want has from r.
func (g *rig) hears(r io.Reader, want string) {
	g.Helper()
	got := make([]byte, len(unhex(want)))
	if _, err := io.ReadFull(r, got); err != nil || !bytes.Equal(got, unhex(want)) {
		g.Fatalf("the peer got %x, want %x: %v", got, unhex(want), err)
	}
}

func (g *rig) framed() *wire.Reader {
	r := wire.NewReader(g.peer)
	r.SetFramed(true)
	return r
}

func (g *rig) next(want stream.Message) {
	g.Helper()
	g.flush()
	if got := must(g.in.Next()); !reflect.DeepEqual(got, want) {
		g.Fatalf("the filesystem child got %#v, want %#v", got, want)
	}
}

func (g *rig) flush(errs ...error) {
	if err := errors.Join(append(errs, g.out.Flush())...); err != nil {
		g.Fatal(err)
	}
}

func (g *rig) ends(code exit.Code, text string) *control.Result {
	g.Helper()
	select {
	case r := <-g.result:
		if r.Code != code || !strings.Contains(strings.Join(r.Lines, "\n"), text) {
			g.Fatalf("ended with %d and %q, want %d and %q", r.Code, r.Lines, code, text)
		}
		return r
	case <-time.After(20 * time.Second):
		g.Fatal("the session did not end")
		return nil
	}
}

// What rsync sends at protocol 27 for a directory that holds the file "a".
const (
	opening = "20000000 01000000"
	list    = "19012e 00100000 00f15365 ed410000  980161 03000000 a4810000  00 00000000"
	request = "01000000 00000000 00000000 00000000 00000000"
	fileSum = "aaaf9527b6310040aeae54d62946c807"
	answer  = request + "03000000 68690a 00000000" + fileSum
	done    = "ffffffff"
)

func TestServerSends(t *testing.T) {
	g := newRig(t, "--server --sender -tr --checksum-seed=1 . s/", nil)
	g.says("1b000000 00000000")
	g.hears(g.peer, opening)
	g.flush(g.out.Segment(&stream.Segment{
		Dir:     &entry.Entry{Name: ".", Size: 4096, MTime: 1700000000, Mode: 0o040755, Flags: entry.Top},
		Entries: []entry.Entry{{Name: "a", Size: 3, MTime: 1700000000, Mode: 0o100644}},
	}), g.out.Mark(stream.ListEnd))
	r := g.framed()
	g.hears(r, list)
	g.says(request + done)
	g.next(&stream.Request{Change: entry.IsTransfer, FD: -1})
	g.flush(g.out.ContentInline(stream.Ref{}, 3, func(p []byte) int { return copy(p, "hi\n") }))
	g.hears(r, answer+done)
	g.says(done)
	g.next(stream.Release)
	g.next(&stream.Finished{})
	g.flush(g.out.Mark(stream.Done))
	g.hears(r, done)
	r.Skip(8)
	g.hears(r, "03000000")
	g.says(done)
	if stats := g.ends(exit.OK, "").Stats; stats.Literal != 3 || stats.Transferred != 1 {
		t.Errorf("counted %+v", stats)
	}
}

func receiving(t *testing.T) (*rig, *wire.Reader) {
	g := newRig(t, "--server -tr --checksum-seed=1 . d/", nil)
	g.says("1b000000" + list)
	g.hears(g.peer, opening)
	for must(g.in.Next()) != stream.ListEnd {
	}
	return g, g.framed()
}

func TestServerReceives(t *testing.T) {
	g, r := receiving(t)
	g.flush(g.out.Request(&stream.Request{Change: entry.IsTransfer, FD: -1}), g.out.Mark(stream.Walked))
	g.hears(r, request+done)
	g.says(answer + done)
	g.next(&stream.Begin{Head: checksum.Head{}})
	g.next(&stream.Literal{Data: []byte("hi\n")})
	g.next(&stream.End{Sum: unhex(fileSum), Bytes: 43})
	g.flush(g.out.Mark(stream.Asked), g.out.Mark(stream.Release), g.out.Finished(stream.Finished{}))
	g.hears(r, done+done)
	g.says(done)
	g.next(stream.Done)
	g.ends(exit.OK, "")
}

func TestSilenceMeansNotSent(t *testing.T) {
	g, r := receiving(t)
	g.flush(g.out.Request(&stream.Request{Change: entry.IsTransfer, FD: -1}), g.out.Mark(stream.Walked))
	g.hears(r, request+done)
	g.says(done)
	g.next(&stream.NotSent{})
}

func TestReceiverRefuses(t *testing.T) {
	for input, text := range map[string]string{
		answer:     "which was not requested",
		"07000000": "File-list index 7 not in 0 - 1",
		"feffffff": "Invalid file index: -2",
		done:       "ended a phase that the receiver had not",
	} {
		g, _ := receiving(t)
		g.says(input)
		if !g.ends(exit.Protocol, text).Told {
			t.Errorf("%s: the client was not told", text)
		}
	}
}

func TestBadOpenings(t *testing.T) {
	g := newRig(t, "--server -r . d", nil)
	g.says(hex.EncodeToString([]byte("Welcome!\n")))
	g.ends(exit.Protocol, "is your shell clean?")

	g = newRig(t, "--server -rA . d", nil)
	g.says("1d000000")
	g.ends(exit.Protocol, "--acls requires protocol 30 or higher (negotiated 29).")

	g = newRig(t, "--server -re.v . d", nil)
	g.says("20000000 03" + hex.EncodeToString([]byte("foo")))
	g.ends(exit.Unsupported, "") // the client says why

	g = newRig(t, "--server -r . d", nil)
	g.says("1b000000 1901")
	g.hears(g.peer, "20000000")
	g.flush(g.peer.Close())
	g.ends(exit.StreamIO, "connection unexpectedly closed (6 bytes received so far) [receiver]")
}

func TestKeepAlivesDoNotHideASilentPeer(t *testing.T) {
	g := newRig(t, "--server -r --timeout=1 --checksum-seed=1 . d", nil)
	g.says("1e000000")
	g.hears(g.peer, "20000000 06 01000000 00000007")
	g.ends(exit.Timeout, "[receiver] io timeout after")
}

func TestExitCodesCross(t *testing.T) {
	g := newRig(t, "--server -r --checksum-seed=1 . d", nil)
	g.says("20000000 0400005d 03000000")
	if !g.ends(exit.FileSelect, "").PeerFailed {
		t.Error("the failure was taken for this end's own")
	}

	g = newRig(t, "--server -r --checksum-seed=1 . d", nil)
	g.says("20000000")
	g.hears(g.peer, "20000000 06 01000000")
	g.says("01000007 00")
	must(g.in.Next())
	g.mon.stop <- &control.Stop{Code: exit.FileIO}
	g.hears(g.peer, "0400005d 0b000000")
	g.ends(exit.FileIO, "")
}

func TestDestinationsLastLineGoesBeforeTheStop(t *testing.T) {
	g, r := receiving(t)
	var first string
	r.OnMessage = func(_ wire.Tag, text []byte) error { first = string(text); return io.EOF }
	g.flush(g.out.Note(report.TransferError, "the cause"))
	g.mon.stop <- &control.Stop{Code: exit.FileIO, DestEnded: true}
	if r.Skip(1); first != "the cause\n" {
		t.Errorf("the client first heard %q", first)
	}
	g.ends(exit.FileIO, "")
}

// A stock client that meets a broken pipe exits 10, whatever code the server has sent.
func TestFailedServerOutwaitsAWritingClient(t *testing.T) {
	g := newRig(t, "--server -r --checksum-seed=1 . d", nil)
	g.says("20000000 12000007 1804 2e2e2f61 000000 00000000 a4810000 00") // a list that holds ../a
	g.hears(g.peer, "20000000 06 01000000 0400005d 04000000")
	if _, err := g.peer.Write(make([]byte, 32<<20)); err != nil {
		t.Fatalf("the server stopped reading: %v", err)
	}
	g.flush(g.peer.Close())
	g.ends(exit.Unsupported, "unsafe pathname")
}

func TestForcedCommands(t *testing.T) {
	for _, c := range []struct {
		command, input string
		paths          []string
		mistake        string
	}{
		{command: `/usr/bin/rsync --server --sender -r --suffix a\* . a\ b\* c*`, paths: []string{".", `a b\*`, "c*"}},
		{command: "rsync --server -sr", input: "rsync\x00--delete\x00.\x00a b\x00\x00", paths: []string{".", "a b"}},
		{command: "sh -c id", mistake: "not that of an rsync server"},
		{command: "rsync --server --bogus . d", mistake: "--bogus"},
	} {
		g := newRig(t, "--server . d", func(setup *control.ProtoSetup) { setup.Command = &c.command })
		g.says(hex.EncodeToString([]byte(c.input)))
		g.ends(exit.IPC, "refused")
		got := g.mon.request
		if !slices.Equal(got.Paths, c.paths) || !strings.Contains(got.Mistake, c.mistake) || c.mistake == "" && got.Mistake != "" {
			t.Errorf("%s: %+v", c.command, got)
		}
	}
}

// FuzzBatchHeader checks that a header that is accepted yields settings that the monitor can apply.
func FuzzBatchHeader(f *testing.F) {
	f.Add(unhex("00000000 20000000 81fe 78563412"), false)
	f.Add(unhex("ff5d0000 20000000 81ff 78563412"), false)
	f.Add(unhex("00000000 20000000 06 78563412"), true)
	f.Add(unhex("00300000 1e000000 06 78563412"), true)
	f.Add(unhex("7f000000 1b000000 01000000"), false)
	f.Fuzz(func(t *testing.T, header []byte, many bool) {
		words := []string{"-r", "--read-batch=b", "d"}
		if many {
			words = append(words, "-aHczAX", "--append-verify")
		}
		s := &session{o: must(options.Parse("gorsync", words, nil)), mon: new(fakeMonitor), r: wire.NewReader(bytes.NewReader(header)), w: wire.NewWriter(connection{})}
		s.ProtoSetup = new(control.ProtoSetup)
		settings, err := s.openBatch()
		if err != nil {
			return
		}
		applied := must(options.Parse("gorsync", words, nil))
		for _, setting := range settings {
			if err := applied.Apply(setting); err != nil {
				t.Errorf("%v: %v", setting, err)
			}
		}
		if p := s.terms.Protocol; p < options.MinProtocol || p > options.MaxProtocol {
			t.Errorf("accepted protocol %d", p)
		}
	})
}

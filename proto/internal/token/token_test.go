package token

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"gorsync/internal/checksum"
	"gorsync/internal/exit"
)

var configs = []Config{
	{}, {Method: Zlib, Level: 6}, {Method: Zlib, Level: 1, OldHistory: true}, {Method: Zlib, Level: 7}, {Method: Zlib},
	{Method: Zlibx, Level: 6}, {Method: Zstd, Level: 3}, {Method: Zstd, Level: -5, Threads: 2}, {Method: LZ4},
}

// A source hands out at most step bytes at a time.
type source struct {
	*bytes.Buffer
	step int
}

func newSource(p []byte) source { return source{bytes.NewBuffer(p), 1 << 20} }

func (s source) Read(p []byte) (int, error) { return s.Buffer.Read(p[:min(len(p), s.step)]) }

func (s source) Next(n int) ([]byte, error) {
	if s.Len() == 0 {
		return nil, io.EOF
	}
	return s.Buffer.Next(min(n, s.step)), nil
}

// A target rebuilds a file, and refuses to let it pass limit if that is set.
type target struct {
	head  checksum.Head
	basis []byte
	data  []byte
	runs  [][2]int32
	limit int
}

var errFull = errors.New("full")

func (t *target) Literal(p []byte) error {
	if t.limit > 0 && len(t.data)+len(p) > t.limit {
		return errFull
	}
	t.data = append(t.data, p...)
	return nil
}

func (t *target) Copy(block, count int32) error {
	t.runs = append(t.runs, [2]int32{block, count})
	from, _ := t.head.Block(block)
	off, n := t.head.Block(block + count - 1)
	return t.Literal(t.basis[from : off+int64(n)])
}

func unhex(s string) []byte {
	p, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return p
}

func must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Two files as rsync sends them: "AAAABBBBxyDDDDAAAAEE" and "xy".
var (
	exampleHead  = checksum.Head{Count: 5, BlockLen: 4, SumLen: 2, Remainder: 2}
	exampleBasis = []byte("AAAABBBBCCCCDDDDEE")
	examples     = [...]string{
		Plain: "ffffffff feffffff 02000000 7879 fcffffff ffffffff fbffffff 00000000  02000000 7879 00000000",
		Zlib:  "c00100 4004aaa80400 82 2000000000 84 00  4004aaa80400 00",
		Zlibx: "c00100 4004aaa80400 82 2000000000 84 00  4004aaa80400 00",
		Zstd:  "c00100 400b28b52ffd00581000007879 82 2000000000 84 00  40051000007879 00",
		LZ4:   "c00100 4003207879 82 2000000000 84 00  4003207879 00",
	}
)

func decodeExample(d *Decoder) (*target, error) {
	out := &target{head: exampleHead, basis: exampleBasis, limit: 1 << 20}
	return out, d.File(exampleHead, bytes.NewReader(exampleBasis), out)
}

func TestDecodeExamples(t *testing.T) {
	for method, stream := range examples {
		src := newSource(unhex(stream + "ee"))
		d := NewDecoder(src, Config{Method: Method(method)})
		for _, want := range []string{"AAAABBBBxyDDDDAAAAEE [[0 2] [3 1] [0 1] [4 1]]", "xy []"} {
			out, err := decodeExample(d)
			if got := fmt.Sprintf("%s %v", out.data, out.runs); err != nil || got != want {
				t.Errorf("%s: got %s, %v, want %s", Method(method), got, err, want)
			}
		}
		if src.Len() != 1 {
			t.Errorf("%s: %d bytes are left, want 1", Method(method), src.Len())
		}
	}
}

func TestEncodeExamples(t *testing.T) {
	for _, method := range []Method{Plain, Zstd, LZ4} {
		var wire bytes.Buffer
		e, err := NewEncoder(&wire, Config{Method: method, Level: 3})
		must(t, errors.Join(err, e.Copy(0, nil), e.Copy(1, nil), e.Literal([]byte("xy")), e.Copy(3, nil),
			e.Literal(nil), e.Copy(0, nil), e.Copy(4, nil), e.End(), e.Literal([]byte("xy")), e.End()))
		if !bytes.Equal(wire.Bytes(), unhex(examples[method])) {
			t.Errorf("%s: got %x", method, wire.Bytes())
		}
	}
}

func TestLongRuns(t *testing.T) {
	var wire bytes.Buffer
	e, _ := NewEncoder(&wire, Config{Method: LZ4})
	for block := range int32(70_000) {
		must(t, e.Copy(block, nil))
	}
	must(t, e.End())
	if got := hex.EncodeToString(wire.Bytes()); got != "c0ffffc16f1100" {
		t.Fatalf("got %s", got)
	}
	out := target{head: checksum.Head{Count: 70_000, BlockLen: 128}, basis: make([]byte, 70_000*128)}
	must(t, NewDecoder(newSource(wire.Bytes()), Config{Method: LZ4}).File(out.head, nil, &out))
	if want := [][2]int32{{0, 32768}, {32768, 32768}, {65536, 4464}}; !slices.Equal(out.runs, want) {
		t.Fatalf("got %v, want %v", out.runs, want)
	}
}

func TestRoundTrip(t *testing.T) {
	basis := make([]byte, 400_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(basis)
	rapid.Check(t, func(t *rapid.T) {
		c := rapid.SampledFrom(configs).Draw(t, "config")
		blockLen := rapid.SampledFrom([]int32{5, 700, 20_000, 65_535, 65_536, 100_000, 131_072}).Draw(t, "block")
		head, _ := checksum.Suite{}.Plan(int64(len(basis)), blockLen, 1<<17, false)
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))

		var wire bytes.Buffer
		e, err := NewEncoder(&wire, c)
		must(t, err)
		files := make([][]byte, 3)
		for i := range files {
			var file []byte
			for block, steps := int32(0), r.IntN(12); steps > 0; steps-- {
				var p []byte
				switch r.IntN(5) {
				case 0: // refers to the history, so a wrong one shows
					p = file[max(0, len(file)-r.IntN(40_000)):]
					must(t, e.Literal(p))
				case 1:
					p = basis[r.IntN(1000):][:r.IntN(300_000)>>r.IntN(16)]
					must(t, e.Literal(p))
				case 2:
					block = r.Int32N(head.Count)
					fallthrough
				default:
					block = (block + 1) % head.Count
					off, n := head.Block(block)
					p = basis[off:][:n]
					must(t, e.Copy(block, p))
				}
				file = append(file, p...)
			}
			must(t, e.End())
			wire.WriteByte(0x41)
			files[i] = file
		}

		src := source{&wire, rapid.SampledFrom([]int{3, 1000, 1 << 20}).Draw(t, "step")}
		d := NewDecoder(src, c)
		for i, want := range files {
			out := target{head: head, basis: basis}
			must(t, d.File(head, bytes.NewReader(basis), &out))
			if next, _ := src.ReadByte(); !bytes.Equal(out.data, want) || next != 0x41 {
				t.Fatalf("file %d differs, or is followed by %#x", i, next)
			}
		}
	})
}

// The sender's history must be the receiver's, however rsync's mistake cuts a block.
func TestOldHistory(t *testing.T) {
	x := make([]byte, 131_072)
	_, _ = rand.NewChaCha8([32]byte{}).Read(x)
	for n, all := range map[int32][]byte{
		65_535: x[:65_535], 100_000: x[:34_465], 131_070: x[:65_535], 131_072: slices.Concat(x[:65_535], x[:2]),
	} {
		var sender, receiver history
		sender.addBlock(x[:n], true)
		receiver.addRun(bytes.NewReader(x), checksum.Head{Count: 1, BlockLen: n}, 0, 1, true)
		if want := all[len(all)-historySize:]; !bytes.Equal(sender.bytes(), want) || !bytes.Equal(receiver.bytes(), want) {
			t.Errorf("a block of %d bytes leaves the wrong history", n)
		}
	}
}

// overwriter wipes each run of the basis once it has it, as a receiver in place may.
type overwriter struct{ target }

func (o *overwriter) Copy(block, count int32) error {
	defer clear(o.basis)
	return o.target.Copy(block, count)
}

func TestZlibHistory(t *testing.T) {
	text := make([]byte, 1000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(text)
	var wire bytes.Buffer
	c, head := Config{Method: Zlib, Level: 6}, checksum.Head{Count: 1, BlockLen: 1000}
	e, err := NewEncoder(&wire, c)
	must(t, errors.Join(err, e.Copy(0, text), e.Literal(text), e.End()))
	if wire.Len() > 100 {
		t.Errorf("%d bytes sent: the copied block was not used", wire.Len())
	}
	out := overwriter{target{head: head, basis: slices.Clone(text)}}
	must(t, NewDecoder(newSource(wire.Bytes()), c).File(head, bytes.NewReader(out.basis), &out))
	if !bytes.Equal(out.data, slices.Concat(text, text)) {
		t.Error("the history was read after the basis changed")
	}
	must(t, NewDecoder(newSource(wire.Bytes()), c).File(head, nil, &out))
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct {
		method Method
		stream string
		code   exit.Code
		text   string
	}{
		{Plain, "faffffff", exit.Protocol, "Invalid block index 5 (count=5)"},
		{Plain, "00000080", exit.Protocol, "Invalid block index 2147483647"},
		{Plain, "ffffff7f 00", exit.StreamIO, "ends inside"},
		{Zlib, "85", exit.Protocol, "Invalid block index 5"},
		{Zlib, "c0 0500", exit.Protocol, "Invalid block index 5"},
		{Zlib, "21 ffffff7f ffff", exit.Protocol, "Invalid block index 2147483647"},
		{Zlib, "20 ffffffff", exit.Protocol, "invalid token number"},
		{Zlib, "c0 0000", exit.Protocol, "invalid token number"},
		{Zlib, "01", exit.Protocol, "invalid flag"},
		{Zlib, "4001 07 00", exit.StreamIO, "damaged"},
		{Zlib, "4002 0300 00", exit.StreamIO, "lost sync"},
		{Zstd, "4004 01020304 00", exit.StreamIO, "damaged"},
		{Zstd, "400b 28b52ffd0090 1000007879 00", exit.StreamIO, "window size"},
		{Zstd, "400a 28b52ffd0058 10000078 00", exit.StreamIO, "damaged"},
		{LZ4, "4003 f07879 00", exit.StreamIO, "damaged"},
	} {
		_, err := decodeExample(NewDecoder(newSource(unhex(c.stream)), Config{Method: c.method}))
		if exit.CodeOf(err, 0) != c.code || !strings.Contains(err.Error(), c.text) {
			t.Errorf("%s %s: got %v, want code %d and %q", c.method, c.stream, err, c.code, c.text)
		}
	}
}

func TestLargestZstdWindow(t *testing.T) {
	out, err := decodeExample(NewDecoder(newSource(unhex("400b 28b52ffd0088 1000007879 00")), Config{Method: Zstd}))
	if err != nil || string(out.data) != "xy" {
		t.Fatalf("got %q, %v", out.data, err)
	}
}

func TestCutStreams(t *testing.T) {
	for method, stream := range examples {
		first, _, _ := strings.Cut(stream, "  ")
		for n := range len(unhex(first)) {
			_, err := decodeExample(NewDecoder(newSource(unhex(first)[:n]), Config{Method: Method(method)}))
			if exit.CodeOf(err, 0) != exit.StreamIO || !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("%s cut at %d: got %v", Method(method), n, err)
			}
		}
	}
}

type counter int

func (c *counter) Literal(p []byte) error { *c += counter(len(p)); return nil }
func (*counter) Copy(_, _ int32) error    { return nil }

func TestBombsTakeLittleMemory(t *testing.T) {
	const size = 64 << 20
	for _, method := range []Method{Zlib, Zstd, LZ4} {
		var wire bytes.Buffer
		c := Config{Method: method, Level: 1}
		e, err := NewEncoder(&wire, c)
		must(t, errors.Join(err, e.Literal(make([]byte, size)), e.End()))
		var before, after runtime.MemStats
		var got counter
		runtime.ReadMemStats(&before)
		must(t, NewDecoder(newSource(wire.Bytes()), c).File(checksum.Head{}, nil, &got))
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; got != size || used > 8<<20 {
			t.Errorf("%s: %d bytes allocated for %d decoded", method, used, got)
		}
		if err := NewDecoder(newSource(wire.Bytes()), c).File(checksum.Head{}, nil, &target{limit: 1}); err != errFull {
			t.Errorf("%s: the target's error became %v", method, err)
		}
	}
}

func TestLevel(t *testing.T) {
	for _, c := range []struct {
		name  string
		given int
		set   bool
		want  string
	}{
		{"zlib", 0, false, "6 zlib"}, {"zlib", -1, true, "6 zlib"}, {"zlibx", 0, true, "0 none"}, {"zlib", 12, true, "9 zlib"},
		{"zlib", -2, true, "1 zlib"}, {"ZSTD", 0, true, "3 zstd"}, {"zstd", 99, true, "22 zstd"}, {"zstd", -1, true, "-1 zstd"},
		{"lz4", 0, true, "0 lz4"}, {"none", 5, true, "0 none"},
	} {
		m, ok := ByName(c.name)
		if got := fmt.Sprint(m.Level(c.given, c.set)); !ok || got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func FuzzDecoder(f *testing.F) {
	for method, stream := range examples {
		f.Add(uint8(method), unhex(stream))
	}
	f.Fuzz(func(t *testing.T, method uint8, stream []byte) {
		d := NewDecoder(newSource(stream), Config{Method: Method(method) % (LZ4 + 1), OldHistory: method > 127})
		for {
			if _, err := decodeExample(d); err != nil {
				if err != errFull && exit.CodeOf(err, exit.OK) == exit.OK {
					t.Fatalf("an error without a code: %v", err)
				}
				return
			}
		}
	})
}

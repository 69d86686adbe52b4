package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
)

type memory struct{ bytes.Buffer }

func (m *memory) WriteParts(parts [][]byte) error {
	m.Write(slices.Concat(parts...))
	return nil
}

func unhex(t testing.TB, s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestNumbers(t *testing.T) {
	type codec struct {
		write func(*Writer, int64)
		read  func(*Reader) int64
	}
	varint := codec{func(w *Writer, v int64) { w.Varint(int32(v)) }, func(r *Reader) int64 { return int64(r.Varint()) }}
	varlong := func(n int) codec {
		return codec{func(w *Writer, v int64) { w.Varlong(v, n) }, func(r *Reader) int64 { return r.Varlong(n) }}
	}
	long := codec{(*Writer).Long, (*Reader).Long}
	index := codec{func(w *Writer, v int64) { w.Index(int32(v)) }, func(r *Reader) int64 { return int64(r.Index()) }}
	for _, c := range []struct {
		codec
		values []int64
		want   string
	}{
		{varint, []int64{0, 127, 128, 511, 16384, 65534}, "00 7f 8080 81ff c00040 c0feff"},
		{varint, []int64{0x200000, 0x10000000, -1}, "e0000020 f000000010 f0ffffffff"},
		{varlong(3), []int64{0, 3, 4096, 0x7fffff, 0x800000}, "000000 000300 000010 7fffff 80000080"},
		{varlong(3), []int64{5000000000, -1}, "c100f2052a fcffffffffffffffff"},
		{varlong(4), []int64{1700000000, 0x80000000, -1}, "6500f153 8000000080 f8ffffffffffffffff"},
		{long, []int64{math.MaxInt32, 5000000000}, "ffffff7f ffffffff00f2052a01000000"},
		{index, []int64{0, 3, 303, 303, 2, -102, -103, -1, -2, -3}, "01 03 fe012c fe0000 fe80020000 ff65 ff01 00 fffe80020000 ff01"},
		{index, []int64{math.MaxInt32}, "feffffffff"},
	} {
		var out memory
		w, r := NewWriter(&out), NewReader(iotest.OneByteReader(bytes.NewReader(unhex(t, c.want))))
		w.Compact, r.Compact = true, true
		for _, v := range c.values {
			if c.write(w, v); c.read(r) != v {
				t.Errorf("%s: did not read %d", c.want, v)
			}
		}
		if err := errors.Join(w.Flush(), r.Err()); err != nil || !bytes.Equal(out.Bytes(), unhex(t, c.want)) {
			t.Errorf("%v: wrote %x, want %s; error %v", c.values, out.Bytes(), c.want, err)
		}
	}
}

func TestMessagesInsideANumber(t *testing.T) {
	r := NewReader(bytes.NewReader(unhex(t, "02000007 0102 00000007 03000009 68690a 02000007 0304 2a 01000007 07")))
	var texts []string
	var recorded bytes.Buffer
	r.Record, r.OnMessage = &recorded, func(tag Tag, p []byte) error {
		texts = append(texts, string(rune('0'+tag))+string(p))
		return nil
	}
	r.SetFramed(true)
	if v := r.Int(); v != 0x04030201 || !slices.Equal(texts, []string{"2hi\n"}) {
		t.Errorf("read %#x and %q", v, texts)
	}
	r.Record = nil
	r.SetFramed(false)
	raw := r.Byte()
	r.SetFramed(true)
	if framed := r.Byte(); raw != 0x2a || framed != 7 || r.Offset() != 6 || !bytes.Equal(recorded.Bytes(), []byte{1, 2, 3, 4}) {
		t.Errorf("read %#x and %#x up to %d, recorded %x", raw, framed, r.Offset(), recorded.Bytes())
	}
}

func TestBadInput(t *testing.T) {
	for _, input := range []string{"00000000", "000000ff", "00200009", "06000007 f8ffffffffff"} {
		r := NewReader(bytes.NewReader(unhex(t, input)))
		r.OnMessage = func(Tag, []byte) error { return nil }
		r.SetFramed(true)
		if r.Varint(); exit.CodeOf(r.Err(), exit.IPC) != exit.StreamIO {
			t.Errorf("%s: %v", input, r.Err())
		}
	}
}

func TestMessagesGoAheadOfData(t *testing.T) {
	var out memory
	var recorded bytes.Buffer
	w := NewWriter(&out)
	w.SetFramed(true)
	w.Record = &recorded
	w.Byte(1)
	w.MessageInt(TagStored, 5)
	w.SetMuted(true)
	w.Byte(2)
	w.SetMuted(false)
	if want := unhex(t, "0400006b 05000000 01000007 01"); !bytes.Equal(out.Bytes(), want) || recorded.String() != "\x01\x02" {
		t.Errorf("sent %x, recorded %x", out.Bytes(), recorded.Bytes())
	}
}

func TestLargeWritesThroughAPipe(t *testing.T) {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC); err != nil {
		t.Fatal(err)
	}
	const rate = 20 << 20
	in, inErr := NewInput(fds[0], true)
	out, outErr := NewOutput(fds[1], rate)
	if err := errors.Join(inErr, outErr); err != nil {
		t.Fatal(err)
	}
	data, start := bytes.Repeat([]byte("0123456789abc"), 300_000), time.Now()
	sent := make(chan error)
	go func(file *os.File) {
		w := NewWriter(out)
		w.SetFramed(true)
		w.Bytes(data[:10])
		_, err := w.Write(data[10:])
		sent <- errors.Join(err, w.Flush(), file.Close())
	}(out.file)
	r := NewReader(in)
	r.SetFramed(true)
	got, err := io.ReadAll(r)
	if err = errors.Join(err, <-sent); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("got %d of %d bytes: %v", len(got), len(data), err)
	}
	if least := time.Duration(len(data)) * time.Second / rate / 2; time.Since(start) < least {
		t.Errorf("the rate limit let all through in %v", time.Since(start))
	}
}

// FuzzReader checks that whatever number is read is written so that it reads the same.
func FuzzReader(f *testing.F) {
	f.Add(unhex(f, "08000007 81ff c100f2052a 01"), true)
	f.Add(unhex(f, "f0ffffffff fcffffffffffffffff fffe80020000 026869"), false)
	f.Fuzz(func(t *testing.T, input []byte, framed bool) {
		read := func(b []byte, framed bool) (r *Reader, got [4]any) {
			r = NewReader(bytes.NewReader(b))
			r.Compact, r.OnMessage = true, func(Tag, []byte) error { return nil }
			r.SetFramed(framed)
			return r, [4]any{r.Varint(), r.Size(), r.Index(), r.VString(300)}
		}
		r, first := read(input, framed)
		if r.Err() != nil {
			return
		}
		var out memory
		w := NewWriter(&out)
		w.Compact = true
		w.Varint(first[0].(int32))
		w.Size(first[1].(int64))
		w.Index(first[2].(int32))
		w.VString(first[3].(string))
		err := w.Flush()
		if _, second := read(out.Bytes(), false); err != nil || first != second {
			t.Errorf("%v became %v: %v", first, second, err)
		}
	})
}

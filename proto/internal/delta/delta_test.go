package delta

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"gorsync/internal/checksum"
	"gorsync/internal/exit"
)

var testSuite = checksum.Suite{Transfer: checksum.XXH128, Seed: 0x12345678}

// A step is a block to copy, or if literal is above 0, that many literal bytes.
type step struct {
	block   int32
	literal int
}

func (s step) String() string {
	if s.literal > 0 {
		return fmt.Sprint("+", s.literal)
	}
	return fmt.Sprint(s.block)
}

// A recorder is a Sink that joins adjacent literals.
type recorder struct {
	steps []step
	data  []byte
}

func (r *recorder) Literal(p []byte) error {
	if n := len(r.steps); n == 0 || r.steps[n-1].literal == 0 {
		r.steps = append(r.steps, step{})
	}
	r.steps[len(r.steps)-1].literal += len(p)
	r.data = append(r.data, p...)
	return nil
}

func (r *recorder) Copy(block int32, data []byte) error {
	r.steps = append(r.steps, step{block: block})
	r.data = append(r.data, data...)
	return nil
}

type discard struct{}

func (discard) Literal([]byte) error     { return nil }
func (discard) Copy(int32, []byte) error { return nil }

func noise(seed uint64, n int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	p := make([]byte, n)
	_, _ = rand.NewChaCha8(key).Read(p)
	return p
}

func sign(s checksum.Suite, basis []byte, blockLen int, full bool) (sig Signature) {
	sig.Head, _ = s.Plan(int64(len(basis)), int32(blockLen), 1<<29, full)
	_ = s.NewSigner().Sign(bytes.NewReader(basis), sig.Head, func(p []byte) error {
		sig.Records = append(sig.Records, p...)
		return nil
	})
	return sig
}

func fileJob(data []byte, sig Signature) Job {
	return Job{Src: bytes.NewReader(data), Size: int64(len(data)), Sig: sig}
}

func sumOf(s checksum.Suite, data []byte) []byte {
	h := s.NewFile()
	h.Add(data)
	return h.Sum(nil)
}

// naive states the matching rules with no sums or buffers.
func naive(basis, file []byte, n int, inPlace bool) []step {
	var out recorder
	blocks := slices.Collect(slices.Chunk(basis, n))
	intact, next := make([]bool, len(blocks)), 0
	fits := func(i, pos int) bool {
		window := file[pos:min(pos+n, len(file))]
		return i < len(blocks) && (!inPlace || i*n >= pos || intact[i]) &&
			blocks[i][len(blocks[i])-1] == window[len(window)-1] && bytes.Equal(blocks[i], window)
	}
	var startingWith [256][]int
	for i, block := range slices.Backward(blocks) {
		startingWith[block[0]] = append(startingWith[block[0]], i)
	}
	for pos := 0; pos < len(file); {
		i := -1
		for _, candidate := range startingWith[file[pos]] {
			if fits(candidate, pos) {
				i = candidate
				break
			}
		}
		own := (pos + n - 1) / n
		switch {
		case i < 0:
			_ = out.Literal(file[pos:][:1])
			pos++
			continue
		case inPlace && own*n == pos && fits(own, pos):
			i = own
		case inPlace && checksum.Weak(blocks[i]) == 0 && own*n+n <= len(file) && fits(own, pos):
			if i = own; fits(own, own*n) {
				_ = out.Literal(file[pos : own*n])
				pos = own * n
			}
		case fits(next, pos):
			i = next
		}
		_ = out.Copy(int32(i), blocks[i])
		intact[i] = intact[i] || i*n == pos
		pos, next = pos+len(blocks[i]), i+1
	}
	return out.steps
}

// edited returns a basis with repeated blocks and runs of zeros, and a file
// made of pieces of it, of zeros and of new data.
func edited(seed uint64, n int) (basis, file []byte) {
	r := rand.New(rand.NewPCG(seed, 0))
	piece := func(from []byte) []byte {
		size := r.IntN(4)*n + r.IntN(2)*r.IntN(n)
		switch kind := r.IntN(8); {
		case kind == 0 || len(from) == 0:
			return noise(r.Uint64(), size)
		case kind == 1:
			return make([]byte, size)
		case kind < 5:
			from = from[r.IntN(len(from))/n*n:]
		default:
			from = from[r.IntN(len(from)):]
		}
		return from[:min(size, len(from))]
	}
	for range r.IntN(12) {
		basis = append(append(basis, piece(nil)...), piece(basis)...)
	}
	for range r.IntN(16) {
		if rest := basis[min(len(file), len(basis)):]; r.IntN(2) == 0 {
			file = append(file, rest[:min(len(rest), r.IntN(24*n)>>r.IntN(4))]...)
		} else {
			file = append(file, piece(basis)...)
		}
	}
	if r.IntN(2) == 0 {
		file = append(file, basis[len(basis)/n*n:]...)
	}
	return basis, file
}

func TestExamples(t *testing.T) {
	zeros := strings.Repeat("\x00", 16)
	for _, c := range []struct{ basis, file, normal, inPlace string }{
		{"AAAABBBBCCCCDDDDEE", "AAAABBBBxyDDDDAAAAEE", "[0 1 +2 3 0 4]", "[0 1 +2 3 0 +2]"},
		{"AAAABBBBCCCCDDDD", "BBBBAAAACCCCAAAA", "[1 0 2 0]", "[1 +4 2 +4]"},
		{"AAAABBBBCCCCDDDD", "AAAAxxxxAAAA", "[0 +4 0]", "[0 +4 0]"},
		{zeros, "x" + zeros[1:], "[+1 0 1 2 +3]", "[+4 1 2 3]"},
	} {
		for inPlace, want := range map[bool]string{false: c.normal, true: c.inPlace} {
			var out recorder
			job := Job{Data: []byte(c.file), Sig: sign(testSuite, []byte(c.basis), 4, false), InPlace: inPlace}
			if _, err := NewMatcher(testSuite).Send(job, &out); err != nil || fmt.Sprint(out.steps) != want {
				t.Errorf("%q, in place %t: got %v, %v, want %s", c.file, inPlace, out.steps, err, want)
			}
		}
	}
}

func TestEqualsNaive(t *testing.T) {
	for _, s := range []checksum.Suite{testSuite, {Transfer: checksum.LegacyMD4, Seed: 7}} {
		m := NewMatcher(s)
		rapid.Check(t, func(t *rapid.T) {
			n := rapid.SampledFrom([]int{1, 2, 3, 4, 8, 33, 100, 700, 8000}).Draw(t, "block")
			basis, file := edited(rapid.Uint64().Draw(t, "seed"), n)
			job := fileJob(file, sign(s, basis, n, true))
			if job.InPlace = rapid.Bool().Draw(t, "in place"); rapid.Bool().Draw(t, "inline") {
				job.Src, job.Data = nil, file
			}
			var progress int64
			job.Progress = func(offset int64) {
				if offset < progress {
					t.Fatalf("progress falls from %d to %d", progress, offset)
				}
				progress = offset
			}
			var out recorder
			res, err := m.Send(job, &out)
			if want := naive(basis, file, n, job.InPlace); err != nil || !slices.Equal(out.steps, want) {
				t.Fatalf("got %v, %v\nwant %v", out.steps, err, want)
			}
			literal := 0
			for _, step := range out.steps {
				literal += step.literal
			}
			if !bytes.Equal(out.data, file) || !bytes.Equal(res.Sum, sumOf(s, file)) ||
				res.Literal != int64(literal) || res.Literal+res.Matched != job.Size || progress != job.Size {
				t.Fatalf("%d bytes, %d literal, gave %+v and progress %d", len(file), literal, res, progress)
			}
		})
	}
}

// Long misses are searched on several cores; no offset may fall between them.
func TestMatchAfterLongMiss(t *testing.T) {
	const n = 1000
	basis, junk := noise(1, 3*n), noise(2, maxStretch)
	m, sig := NewMatcher(testSuite), sign(testSuite, basis, n, true)
	for _, border := range []int{3 * maxStretch / 8, maxStretch / 2, 3 * maxStretch / 4} {
		for gap := border - minStretch - 1; gap <= border-minStretch+1; gap++ {
			var out recorder
			_, err := m.Send(fileJob(slices.Concat(junk[:gap], basis[n:], junk[gap:]), sig), &out)
			if want := []step{{literal: gap}, {block: 1}, {block: 2}, {literal: len(junk) - gap}}; err != nil || !slices.Equal(out.steps, want) {
				t.Fatalf("got %v, %v, want %v", out.steps, err, want)
			}
		}
	}
}

func TestAppend(t *testing.T) {
	file := noise(1, 3*readSize)
	const kept = readSize + 5
	head, _ := testSuite.Plan(kept, 0, 1<<17, false)
	for mode, summed := range map[Mode][]byte{Append: file[kept:], AppendVerify: file} {
		for _, job := range []Job{fileJob(file, Signature{}), {Data: file}} {
			var out recorder
			job.Sig.Head, job.Append = head, mode
			res, err := NewMatcher(testSuite).Send(job, &out)
			if err != nil || !bytes.Equal(out.data, file[kept:]) || !bytes.Equal(res.Sum, sumOf(testSuite, summed)) ||
				res.Literal != int64(len(file)-kept) || res.Matched != 0 {
				t.Errorf("mode %d: got %+v, %v", mode, res, err)
			}
			job.Sig.Head.Count = 1 << 30
			if res, err := NewMatcher(testSuite).Send(job, &out); err != nil || res.Literal != 0 {
				t.Errorf("mode %d, past the end: got %+v, %v", mode, res, err)
			}
		}
	}
}

func TestShrunkenFile(t *testing.T) {
	for _, s := range []checksum.Suite{testSuite, {Transfer: checksum.None}} {
		var out recorder
		res, err := NewMatcher(s).Send(Job{Src: strings.NewReader("abc"), Size: 5}, &out)
		if err != nil || !errors.Is(res.ReadErr, syscall.ENODATA) || string(out.data) != "abc\x00\x00" || bytes.Equal(res.Sum, sumOf(s, out.data)) {
			t.Errorf("%s: got %q, %+v, %v", s.Transfer, out.data, res, err)
		}
	}
}

func TestRecordsMustFitHead(t *testing.T) {
	sig := sign(testSuite, []byte("abcdefgh"), 4, false)
	sig.Records = sig.Records[1:]
	if _, err := NewMatcher(testSuite).Send(Job{Data: []byte("abcd"), Sig: sig}, discard{}); exit.CodeOf(err, 0) != exit.Protocol {
		t.Fatalf("got %v", err)
	}
}

// Every weak sum here is right and every strong sum wrong.
func TestWorkOnCraftedSignaturesIsBounded(t *testing.T) {
	const n, size = 1 << 17, 2 << 20
	for pattern, limit := range map[string]int64{"\x00": 64, "ab": (wasteAtStart+wastePerByte*size)/n + 2} {
		file := bytes.Repeat([]byte(pattern), size/len(pattern))
		sig := Signature{Head: checksum.Head{Count: 20_000, BlockLen: n, SumLen: 8}}
		for i := range uint64(sig.Head.Count) {
			sig.Records = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(sig.Records, checksum.Weak(file[:n])), i)
		}
		res, err := NewMatcher(testSuite).Send(fileJob(file, sig), discard{})
		if err != nil || res.Literal != size || res.FalseAlarms == 0 || res.FalseAlarms > limit {
			t.Errorf("%q: got %+v, %v; want 1 to %d false alarms", pattern, res, err, limit)
		}
	}
}

// padded is a file of zeros that ends in tail.
type padded struct {
	zeros int64
	tail  string
}

func (f padded) ReadAt(p []byte, off int64) (int, error) {
	n := max(0, min(int64(len(p)), f.zeros-off))
	clear(p[:n])
	copy(p[n:], f.tail[max(0, off-f.zeros):])
	return len(p), nil
}

func TestPast4GiBInPlace(t *testing.T) {
	const n, count = 1 << 17, 1<<15 + 1
	zero := sign(testSuite, make([]byte, n), n, true)
	sig := Signature{
		Head:    checksum.Head{Count: count + 1, BlockLen: n, SumLen: 16, Remainder: 3},
		Records: append(bytes.Repeat(zero.Records, count), sign(testSuite, []byte("end"), n, true).Records...),
	}
	m := NewMatcher(testSuite)
	res, err := m.Send(Job{Src: padded{n * count, "end"}, Size: n*count + 3, Sig: sig, InPlace: true}, discard{})
	if err != nil || res.Matched != n*count+3 || len(m.file.buf) > 2<<20 {
		t.Fatalf("got %+v, %v, with a buffer of %d", res, err, len(m.file.buf))
	}
}

func TestHugeBlockAllocatesNoMoreThanTheFile(t *testing.T) {
	sig := sign(testSuite, []byte("end"), 1<<29, true)
	sig.Head.Count, sig.Records = 2, bytes.Repeat(sig.Records, 2)
	m := NewMatcher(testSuite)
	if res, err := m.Send(fileJob([]byte("the end"), sig), discard{}); err != nil || res.Matched != 3 || cap(m.file.buf) > 7 {
		t.Fatalf("got %+v, %v, with a buffer of %d", res, err, cap(m.file.buf))
	}
}

func TestSmallFilesAllocateNothing(t *testing.T) {
	basis := noise(1, 9000)
	file := slices.Concat(basis[:3000], basis[3100:])
	m := NewMatcher(testSuite)
	for _, job := range []Job{{Data: file}, fileJob(file, sign(testSuite, basis, 0, false))} {
		if n := testing.AllocsPerRun(10, func() { _, _ = m.Send(job, discard{}) }); n != 0 {
			t.Errorf("%v allocations with head %v", n, job.Sig.Head)
		}
	}
}

func FuzzSignature(f *testing.F) {
	f.Add([]byte("AAAABBBBxyAAAAEE"), sign(testSuite, []byte("AAAABBBBEE"), 4, false).Records, uint16(4), uint16(2), uint8(2), true)
	f.Add(make([]byte, 300), make([]byte, 40), uint16(7), uint16(7), uint8(0), false)
	f.Fuzz(func(t *testing.T, file, records []byte, blockLen, remainder uint16, sumLen uint8, inPlace bool) {
		h := checksum.Head{BlockLen: int32(blockLen), SumLen: int32(sumLen), Remainder: int32(remainder)}
		h.Count = int32(len(records) / h.RecordLen())
		if h.Check(1<<17, testSuite.Transfer) != nil {
			return
		}
		job := fileJob(file, Signature{h, records[:int(h.Count)*h.RecordLen()]})
		job.InPlace = inPlace
		var out recorder
		if res, err := NewMatcher(testSuite).Send(job, &out); err != nil || !bytes.Equal(out.data, file) || !bytes.Equal(res.Sum, sumOf(testSuite, file)) {
			t.Fatalf("got %q, %v", out.data, err)
		}
	})
}

func BenchmarkSend(b *testing.B) {
	const size = 128 << 20
	basis := noise(1, size)
	var inserted []byte
	for piece := range slices.Chunk(basis, size/100) {
		inserted = append(append(inserted, piece...), "inserted"...)
	}
	run := func(name string, algo checksum.Algo, basis, file []byte) {
		s := checksum.Suite{Transfer: algo, Seed: 1}
		m, job := NewMatcher(s), fileJob(file, sign(s, basis, 0, false))
		b.Run(name, func(b *testing.B) {
			b.SetBytes(size)
			for b.Loop() {
				if _, err := m.Send(job, discard{}); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
	run("whole", checksum.XXH128, nil, basis)
	run("inserted", checksum.XXH128, basis, inserted)
	run("inserted-md4", checksum.LegacyMD4, basis, inserted)
	run("miss", checksum.XXH128, basis, noise(2, size))
	zeros := make([]byte, size)
	run("zeros", checksum.XXH128, zeros, zeros)
}

package checksum

import (
	"bytes"
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"golang.org/x/crypto/md4" //nolint:staticcheck // the protocol prescribes it
	"pgregory.net/rapid"
)

// eachLevel runs f with plain Go and with each vector level of this processor.
func eachLevel[T interface{ Run(string, func(T)) bool }](t T, f func(T)) {
	best := vector
	defer func() { vector = best }()
	for vector = plain; vector <= best; vector++ {
		t.Run(fmt.Sprint("level", vector), f)
	}
}

func noise(seed uint64, n int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	p := make([]byte, n)
	_, _ = rand.NewChaCha8(key).Read(p)
	return p
}

// drawBytes favours the extreme values, where a lane could saturate.
func drawBytes(t *rapid.T, n int) []byte {
	p := noise(rapid.Uint64().Draw(t, "seed"), n)
	if values := rapid.SampledFrom([]string{"", "", "\x80", "\x7f", "\xff", "\x80\x7f"}).Draw(t, "values"); values != "" {
		for i := range p {
			p[i] = values[int(p[i])%len(values)]
		}
	}
	return p
}

func weakByDefinition(p []byte) uint32 {
	var a, b int
	for i, x := range p {
		a += int(int8(x))
		b += (len(p) - i) * int(int8(x))
	}
	return uint32(uint16(a)) | uint32(uint16(b))<<16
}

func TestWeakEqualsDefinition(t *testing.T) {
	eachLevel(t, rapid.MakeCheck(func(t *rapid.T) {
		p := drawBytes(t, rapid.OneOf(rapid.IntRange(0, 300), rapid.IntRange(60_000, 140_000)).Draw(t, "length"))
		if got, want := Weak(p), weakByDefinition(p); got != want {
			t.Fatalf("got %08x, want %08x", got, want)
		}
	}))
}

func TestRollEachEqualsWeak(t *testing.T) {
	eachLevel(t, rapid.MakeCheck(func(t *rapid.T) {
		n := rapid.OneOf(rapid.IntRange(1, 800), rapid.IntRange(65_000, 66_000)).Draw(t, "window")
		sums := make([]uint32, rapid.SampledFrom([]int{0, 1, 7, 31, 32, 33, 100, 300}).Draw(t, "count"))
		p := drawBytes(t, n+len(sums))
		want := weakByDefinition(p[:n])
		RollEach(sums, want, p, n)
		for i, got := range sums {
			if want = Roll(want, n, p[i], p[i+n]); got != want {
				t.Fatalf("offset %d: got %08x, want %08x", i+1, got, want)
			}
		}
		if want != weakByDefinition(p[len(sums):]) {
			t.Fatal("rolling drifts from the definition")
		}
	}))
}

func TestFilter(t *testing.T) {
	eachLevel(t, rapid.MakeCheck(func(t *rapid.T) {
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		sums := make([]uint32, rapid.IntRange(0, 60).Draw(t, "words")*50)
		var f Filter
		f.Reset(len(sums) / 3)
		for i := range sums {
			if sums[i] = r.Uint32(); i%3 == 0 {
				f.Add(sums[i])
			}
		}
		got := f.Mark(slices.Repeat([]uint64{1<<64 - 1}, 64), sums)
		want := make([]uint64, len(got))
		if f.markPlain(want, sums); !slices.Equal(got, want) {
			t.Fatalf("got %x, want %x", got, want)
		}
		strangers := 0
		for i := range sums {
			if marked := got[i/64]>>(i%64)&1 != 0; i%3 == 0 && !marked {
				t.Fatalf("sum %d was added but is not marked", i)
			} else if i%3 != 0 && marked {
				strangers++
			}
		}
		if strangers > 20+len(sums)/20 {
			t.Fatalf("%d of %d strangers pass", strangers, len(sums))
		}
	}))
}

func TestLanesEqualLibraries(t *testing.T) {
	eachLevel(t, func(t *testing.T) {
		data := noise(1, 19*1000)
		key := []byte{4, 3, 2, 1}
		for _, s := range []Suite{{Transfer: MD4}, {Transfer: MD4, Seed: 0x01020304}, {Transfer: MD5, Seed: 0x01020304}, {Transfer: MD5, Seed: 0x01020304, SeedFirst: true}} {
			b := s.NewBlock()
			for n := 1; n <= 1000; n += 1 + n/200*99 {
				sums := make([]BlockSum, 3+n%17)
				b.SumEach(sums, data[:len(sums)*n], n)
				for i, got := range sums {
					h, message := md5.New(), data[i*n:][:n]
					if s.Transfer == MD4 {
						h = md4.New()
					}
					if s.SeedFirst {
						message = slices.Concat(key, message)
					} else if s.Seed != 0 {
						message = slices.Concat(message, key)
					}
					h.Write(message)
					if want := h.Sum(nil); !bytes.Equal(got[:16], want) {
						t.Fatalf("%+v, block %d of %d bytes: got %x, want %x", s, i, n, got, want)
					}
				}
			}
		}
	})
}

func TestMD4InPieces(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		got, want := newMD4(), md4.New()
		for _, n := range rapid.SliceOf(rapid.IntRange(0, 200)).Draw(t, "pieces") {
			p := noise(uint64(n), n)
			_, _ = got.Write(p)
			want.Write(p)
			if !bytes.Equal(got.Sum(nil), want.Sum(nil)) {
				t.Fatal("the sums differ")
			}
		}
	})
}

func BenchmarkKernels(b *testing.B) {
	const n = 11584
	data := noise(1, 16*n)
	sums, marks := make([]uint32, 2048), make([]uint64, 32)
	var f Filter
	f.Reset(n)
	RollEach(sums, 0, data, n)
	run := func(name string, size int, op func()) {
		b.Run(name, func(b *testing.B) {
			eachLevel(b, func(b *testing.B) {
				b.SetBytes(int64(size))
				for b.Loop() {
					op()
				}
			})
		})
	}
	run("weak", n, func() { Weak(data[:n]) })
	run("roll", len(sums), func() { RollEach(sums, 0, data, n) })
	run("mark", len(sums), func() { f.Mark(marks, sums) })
	for _, algo := range []Algo{MD4, MD5, XXH128} {
		h, sums := Suite{Transfer: algo, Seed: 1}.NewBlock(), make([]BlockSum, 16)
		run(algo.String(), len(data), func() { h.SumEach(sums, data, n) })
	}
}

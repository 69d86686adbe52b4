package checksum

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"gorsync/internal/exit"
)

const testSeed = 0x12345678

func TestWeakVectors(t *testing.T) {
	for data, want := range map[string]uint32{
		"abc": 0x024a0126, "\xff": 0xffffffff, "\x80\xff\x00\x7f\x01": 0xfe7bffff,
		"\xff\x00\x7f\x01\xfe": 0x0178007d, strings.Repeat("\xff", 700): 0x419afd44,
	} {
		if got := Weak([]byte(data)); got != want {
			t.Errorf("%.8q: got %08x, want %08x", data, got, want)
		}
	}
}

func TestBlockSumVectors(t *testing.T) {
	for _, c := range []struct {
		suite            Suite
		seeded, minusTwo string
	}{
		{Suite{Transfer: LegacyMD4}, "dfc21629291028d56ee023a48767e5c9", "1b8bc395d1ac040a167a74a170f02666"},
		{Suite{Transfer: MD4, SeedFirst: true}, "dfc21629291028d56ee023a48767e5c9", "1b8bc395d1ac040a167a74a170f02666"},
		{Suite{Transfer: MD5, SeedFirst: true}, "5a035b41f39449760a0c6a01e4060c62", "21db66e0114328ec062749d5db3aee18"},
		{Suite{Transfer: MD5}, "a7e33be7c2164ebddcb3da6720a2d7d4", "95fa6057c67e3c507577a75d9019e82e"},
		{Suite{Transfer: SHA1}, "d3e61ddc0c84883a9f1e2e76eba65782", "f661e4e1605520c8f5ff395586dc40a8"},
		{Suite{Transfer: XXH64}, "2bf41a5f65d17f0f", "52b5e925aa47587b"},
		{Suite{Transfer: XXH3}, "2791f6cd464913ce", "c7ea849696fb44b7"},
		{Suite{Transfer: XXH128}, "2791f6cd464913ceddc49a22946c9bd8", "c7ea849696fb44b7a514441f0e37a5a2"},
	} {
		for seed, want := range map[int32]string{testSeed: c.seeded, -2: c.minusTwo} {
			c.suite.Seed = seed
			sum := c.suite.NewBlock().Sum([]byte("abc"))
			if got := hex.EncodeToString(sum[:len(want)/2]); got != want {
				t.Errorf("%+v: got %s, want %s", c.suite, got, want)
			}
		}
	}
}

func TestFileSumVectors(t *testing.T) {
	file := func(a Algo) *Hasher { return Suite{Transfer: a, Seed: testSeed}.NewFile() }
	for i, c := range []struct {
		h          *Hasher
		abc, empty string
	}{
		{file(LegacyMD4), "4d713279fde8d43637584c88006e02f8", "248ec46d262b3997690a4946f7ce0fe4"},
		{Suite{List: LegacyMD4, Seed: testSeed}.NewList(), "a448017aaf21d8525fc10ae87aa6729d", "31d6cfe0d16ae931b73c59d7e0c089c0"},
		{file(MD4), "a448017aaf21d8525fc10ae87aa6729d", "31d6cfe0d16ae931b73c59d7e0c089c0"},
		{file(MD5), "900150983cd24fb0d6963f7d28e17f72", "d41d8cd98f00b204e9800998ecf8427e"},
		{file(SHA1), "a9993e364706816aba3e25717850c26c9cd0d89d", "da39a3ee5e6b4b0d3255bfef95601890afd80709"},
		{file(XXH64), "990977adf52cbc44", "99e9d85137db46ef"},
		{file(XXH3), "50392f89945faf78", "c294d3380580062d"},
		{file(XXH128), "50392f89945faf7885613a73b65ab006", "7f498d4624c30160d8984701d306aa99"},
		{file(None), "00", "00"},
	} {
		c.h.Add([]byte("abc"))
		abc := hex.EncodeToString(c.h.Sum(nil))
		c.h.Reset()
		if empty := hex.EncodeToString(c.h.Sum(nil)); abc != c.abc || empty != c.empty {
			t.Errorf("case %d: got %s and %s, want %s and %s", i, abc, empty, c.abc, c.empty)
		}
	}
}

func TestNames(t *testing.T) {
	for name, want := range map[string]Algo{"md4": MD4, "MD5": MD5, "xxhash": XXH64, "xxh128": XXH128, "none": None} {
		if got, ok := ByName(name); !ok || got != want {
			t.Errorf("%s: got %d, %t", name, got, ok)
		}
	}
	if _, ok := ByName("auto"); ok {
		t.Error("auto is no algorithm")
	}
	sum := []byte("\x01\x02\x03\x04\x05\x06\x07\x08\x09\x0a\x0b\x0c\x0d\x0e\x0f\x10")
	for algo, want := range map[Algo]string{XXH3: "0807060504030201", MD5: "0102030405060708090a0b0c0d0e0f10", LegacyMD4: strings.Repeat(" ", 32)} {
		if got := algo.Display(sum); got != want {
			t.Errorf("%s: got %q, want %q", algo, got, want)
		}
	}
}

func TestPlan(t *testing.T) {
	s := Suite{Transfer: XXH128}
	for size, want := range map[int64]Head{
		0: {}, 1: {1, 700, 2, 1}, 700: {1, 700, 2, 0}, 490_001: {701, 700, 2, 1}, 495_616: {704, 704, 2, 0},
		10_000_000: {3165, 3160, 2, 1760}, 1<<25 - 1: {5794, 5792, 2, 1375}, 1 << 25: {5794, 5792, 3, 1376},
		1 << 32: {65536, 65536, 4, 0}, 1<<34 - 1: {131081, 131064, 4, 63}, 1 << 40: {8388608, 131072, 6, 0},
	} {
		if got, err := s.Plan(size, 0, 1<<17, false); err != nil || got != want || got.Size() != size {
			t.Errorf("%d bytes: got %v, %v, want %v", size, got, err, want)
		}
	}
	for algo, want := range map[Algo]int32{SHA1: 16, XXH3: 8} {
		if got, _ := (Suite{Transfer: algo}).Plan(10, 4, 1<<17, true); got != (Head{3, 4, want, 2}) {
			t.Errorf("redo with %s: got %v", algo, got)
		}
	}
	if _, err := s.Plan(1<<31, 1, 1<<17, false); err == nil {
		t.Error("2³¹ blocks were accepted")
	}
}

func TestCheck(t *testing.T) {
	for h, want := range map[Head]string{
		{}: "", {1, 1 << 17, 16, 1 << 17}: "",
		{-1, 700, 2, 0}: "checksum count -1", {1, 1<<17 + 1, 2, 0}: "block length 131073", {1, -1, 2, 0}: "block length -1",
		{1, 0, 2, 0}: "zero block length", {1, 700, 17, 0}: "checksum length 17", {1, 700, -1, 0}: "checksum length -1",
		{1, 700, 2, 701}: "remainder length 701", {1, 700, 2, -1}: "remainder length -1",
	} {
		err := h.Check(1<<17, XXH64)
		if want == "" && err != nil || want != "" && (exit.CodeOf(err, 0) != exit.Protocol || err.Error() != "Invalid "+want) {
			t.Errorf("%v: got %v, want %q", h, err, want)
		}
	}
}

func TestSign(t *testing.T) {
	data := noise(1, 2*batchSize+12345)
	rapid.Check(t, func(t *rapid.T) {
		s := Suite{Transfer: rapid.SampledFrom([]Algo{LegacyMD4, XXH3, XXH128}).Draw(t, "algo"), Seed: testSeed}
		blockLen := rapid.SampledFrom([]int{1, 70, 700, 5000, 300_000, batchSize + 1}).Draw(t, "block")
		size := len(data) % (blockLen * 25_000) >> rapid.SampledFrom([]int{12, 8, 6, 4, 0}).Draw(t, "halvings")
		readable := size - rapid.IntRange(0, size).Draw(t, "lost")
		h, _ := s.Plan(int64(size), int32(blockLen), 1<<29, rapid.Bool().Draw(t, "redo"))

		var got, want []byte
		strong := s.NewBlock()
		for block := range slices.Chunk(slices.Concat(data[:readable], make([]byte, size-readable)), blockLen) {
			sum := strong.Sum(block)
			want = append(binary.LittleEndian.AppendUint32(want, Weak(block)), sum[:h.SumLen]...)
		}
		err := s.NewSigner().Sign(bytes.NewReader(data[:readable]), h, func(records []byte) error {
			if len(records) > maxEmit || len(records)%h.RecordLen() != 0 {
				t.Fatalf("a call with %d bytes", len(records))
			}
			got = append(got, records...)
			return nil
		})
		if err != nil || !bytes.Equal(got, want) {
			t.Fatalf("%d bytes of records, %v; they differ from the %d expected", len(got), err, len(want))
		}
	})
}

func TestSignStopsAtAnError(t *testing.T) {
	full, calls := errors.New("full"), 0
	err := Suite{Transfer: XXH3}.NewSigner().Sign(strings.NewReader(""), Head{1 << 30, 700, 2, 0}, func([]byte) error {
		calls++
		return full
	})
	if err != full || calls != 1 {
		t.Fatalf("got %v after %d calls", err, calls)
	}
}

func TestSmallFilesAllocateNothing(t *testing.T) {
	data := noise(1, 5000)
	r, sum := bytes.NewReader(data), make([]byte, MaxSize)
	for _, algo := range []Algo{MD5, SHA1, XXH64, XXH3, XXH128} {
		s := Suite{Transfer: algo, Seed: testSeed}
		signer, h := s.NewSigner(), s.NewFile()
		if n := testing.AllocsPerRun(10, func() {
			h.Reset()
			h.Add(data)
			h.Sum(sum[:0])
			_ = signer.Sign(r, Head{8, 700, 2, 100}, func([]byte) error { return nil })
		}); n != 0 {
			t.Errorf("%s: %v allocations a file", algo, n)
		}
	}
}

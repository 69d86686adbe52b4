package delta

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"gorsync/internal/checksum"
	"gorsync/internal/testtool"
	"gorsync/proto/internal/token"
)

// These tests take the real rsync's token streams from a batch file, and hand
// it ours by putting them in their place.

type pair struct{ basis, file []byte }

type oracle struct {
	t       *testing.T
	dir     string
	suite   checksum.Suite
	config  token.Config
	n       int
	inPlace bool
	options []string
}

func (o oracle) rsync(args ...string) {
	o.t.Helper()
	ctx, cancel := context.WithTimeout(o.t.Context(), time.Minute)
	defer cancel()
	common := []string{"-rI", "--no-whole-file", fmt.Sprint("-B", o.n), fmt.Sprint("--checksum-seed=", o.suite.Seed)}
	cmd := exec.CommandContext(ctx, testtool.Need(o.t, "rsync"), slices.Concat(common, o.options, args)...)
	cmd.Dir = o.dir
	if out, err := cmd.CombinedOutput(); err != nil {
		o.t.Fatalf("%v: %v\n%s", cmd.Args, err, out)
	}
}

func (o oracle) write(name string, data []byte) {
	o.t.Helper()
	path := filepath.Join(o.dir, name)
	o.must(os.MkdirAll(filepath.Dir(path), 0o700))
	o.must(os.WriteFile(path, data, 0o700))
}

func (o oracle) read(name string) []byte {
	o.t.Helper()
	data, err := os.ReadFile(filepath.Join(o.dir, name))
	o.must(err)
	return data
}

func (o oracle) must(err error) {
	o.t.Helper()
	if err != nil {
		o.t.Fatal(err)
	}
}

type source struct{ *bytes.Buffer }

func (s source) Next(n int) ([]byte, error) {
	if s.Len() == 0 {
		return nil, io.EOF
	}
	return s.Buffer.Next(n), nil
}

type rebuilder struct {
	recorder
	blocks [][]byte
}

func (r *rebuilder) Copy(block, count int32) error {
	for i := block; i < block+count; i++ {
		_ = r.recorder.Copy(i, r.blocks[i])
	}
	return nil
}

func (o oracle) compare(pairs []pair) {
	o.t.Parallel()
	o.dir = o.t.TempDir()
	o.write("rsh", []byte("shift; exec \"$@\"\n"))
	for i, p := range pairs {
		o.write(fmt.Sprintf("src/%04d", i), p.file)
		o.write(fmt.Sprintf("dst/%04d", i), p.basis)
		o.write(fmt.Sprintf("recorded/%04d", i), p.basis)
	}
	o.rsync("-e", "sh rsh", "--write-batch=theirs", "host:src/", "recorded/")

	theirs, ours := bytes.NewBuffer(o.read("theirs")), new(bytes.Buffer)
	w := bufio.NewWriter(ours)
	encoder, err := token.NewEncoder(w, o.config)
	o.must(err)
	decoder, m := token.NewDecoder(source{theirs}, o.config), NewMatcher(o.suite)
	for i, p := range pairs {
		job := fileJob(p.file, sign(o.suite, p.basis, o.n, false))
		job.InPlace = o.inPlace
		head, err := binary.Append(nil, binary.LittleEndian, job.Sig.Head)
		o.must(err)
		at := bytes.Index(theirs.Bytes(), head)
		if at < 0 {
			o.t.Fatalf("file %d: rsync did not choose the head %v", i, job.Sig.Head)
		}
		ours.Write(theirs.Next(at + len(head)))

		want := rebuilder{blocks: slices.Collect(slices.Chunk(p.basis, o.n))}
		o.must(decoder.File(job.Sig.Head, bytes.NewReader(p.basis), &want))
		var got recorder
		res, err := m.Send(job, &got)
		o.must(err)
		if !bytes.Equal(want.data, p.file) || !bytes.HasPrefix(theirs.Bytes(), res.Sum) {
			o.t.Fatalf("file %d: rsync's tokens or sum do not give the file", i)
		}
		if !slices.Equal(got.steps, want.steps) {
			o.t.Errorf("file %d, head %v:\nours  %v\nrsync %v", i, job.Sig.Head, got.steps, want.steps)
		}
		_, err = m.Send(job, encoder)
		o.must(err)
		o.must(encoder.End())
		o.must(w.Flush())
	}
	o.write("ours", append(ours.Bytes(), theirs.Bytes()...))
	o.rsync("--read-batch=ours", "dst/")
	for i, p := range pairs {
		if !bytes.Equal(o.read(fmt.Sprintf("dst/%04d", i)), p.file) {
			o.t.Errorf("file %d: rsync made something else of our tokens", i)
		}
	}
}

func editedPairs(count, n int) (pairs []pair) {
	for seed := uint64(n) << 16; len(pairs) < count; seed++ {
		if basis, file := edited(seed, n); len(basis) > 0 {
			pairs = append(pairs, pair{basis, file})
		}
	}
	return pairs
}

func TestTokensEqualRsyncs(t *testing.T) {
	for _, n := range []int{4, 50, 700} {
		for option, inPlace := range map[string]bool{"--no-inplace": false, "--inplace": true} {
			t.Run(fmt.Sprint(n, option), func(t *testing.T) {
				oracle{t: t, suite: testSuite, n: n, inPlace: inPlace, options: []string{option, "--cc=xxh128"}}.compare(editedPairs(150, n))
			})
		}
	}
}

func TestChecksumsWithRsync(t *testing.T) {
	for option, algo := range map[string]checksum.Algo{
		"--protocol=29": checksum.LegacyMD4, "--cc=md4": checksum.MD4, "--cc=md5": checksum.MD5,
		"--cc=sha1": checksum.SHA1, "--cc=xxh64": checksum.XXH64, "--cc=xxh3": checksum.XXH3,
	} {
		t.Run(option, func(t *testing.T) {
			suite := checksum.Suite{Transfer: algo, Seed: 99, SeedFirst: true}
			oracle{t: t, suite: suite, n: 3000, options: []string{option}}.compare(editedPairs(10, 3000))
		})
	}
}

func TestCompressionWithRsync(t *testing.T) {
	for _, c := range []token.Config{
		{Method: token.Zlib, Level: 6}, {Method: token.Zlib, Level: 9}, {Method: token.Zlib, Level: 1, OldHistory: true},
		{Method: token.Zlibx, Level: 6}, {Method: token.LZ4},
		{Method: token.Zstd, Level: 3}, {Method: token.Zstd, Level: 6, Threads: 2},
	} {
		for n, count := range map[int]int{700: 20, 70_000: 2} {
			t.Run(fmt.Sprint(c, n), func(t *testing.T) {
				options := []string{"-z", "--zc=" + c.Method.String(), "--cc=xxh128"}
				if c.OldHistory {
					options = append(options, "--protocol=30")
				}
				if c.Threads > 0 {
					options = append(options, fmt.Sprint("--compress-threads=", c.Threads))
				}
				oracle{t: t, suite: testSuite, config: c, n: n, options: options}.compare(editedPairs(count, n))
			})
		}
	}
}

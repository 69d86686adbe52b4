// Package delta is the sender's half of the rsync algorithm: it expresses a
// file as literal data and references to the blocks of the receiver's basis.
//
// It does not trust the signature. For a file of n bytes and a signature of N
// blocks, any signature costs at most O((n + N) log N) steps plus the strong
// sums of 64 MiB + n × (32 + n/256 MiB) bytes that lead to no match. Past that
// allowance candidates go unchecked, which sends more data but the same file.
// Beside the signature it takes about 20 bytes a block, a list of at most 2²⁰
// candidates, and a buffer of 2 MiB plus four blocks, or the file's size if less.
package delta

import (
	"io"
	"slices"

	"gorsync/internal/checksum"
	"gorsync/internal/exit"
)

// A Signature describes the basis. Its Head must have been checked.
type Signature struct {
	Head    checksum.Head
	Records []byte // in wire layout; not used when appending
}

// A Sink takes the tokens of a file. The bytes are valid only during the call.
type Sink interface {
	Literal(p []byte) error
	Copy(block int32, data []byte) error
}

// A Mode says whether the receiver keeps its basis as the start of the file.
type Mode uint8

// With Append the sum covers the new bytes alone; with AppendVerify, all.
const (
	NoAppend Mode = iota
	Append
	AppendVerify
)

// A Job is one file to send.
type Job struct {
	Src      io.ReaderAt
	Data     []byte // the whole file, if Src is nil
	Size     int64  // of Src
	Sig      Signature
	InPlace  bool // the receiver writes over the basis while reading it
	Append   Mode
	Progress func(offset int64) // may be nil
}

// A Result tells how a file was sent.
type Result struct {
	Sum              []byte // the whole-file sum, valid until the next Send
	Literal, Matched int64  // bytes
	Matches          int64  // blocks
	HashHits         int64  // offsets whose weak sum is in the signature
	FalseAlarms      int64  // hits whose strong sum is not
	// ReadErr is the first failure to read; a file that has shrunk gives
	// ENODATA. Zeros were sent instead, and Sum is spoiled so that the receiver
	// rejects the file.
	ReadErr error
}

// A Matcher sends files, one at a time, and keeps its buffers between them.
type Matcher struct {
	suite  checksum.Suite
	file   window
	strong *checksum.BlockHasher
	index  index
	scan   scanner
	sum    [checksum.MaxSize]byte
	sums   []checksum.BlockSum

	search
}

// NewMatcher returns a Matcher for a session's checksums.
func NewMatcher(s checksum.Suite) *Matcher {
	return &Matcher{suite: s, file: window{hash: s.NewFile()}}
}

// Send passes the tokens of one file to out. An error is out's own, or tells of
// a signature whose records do not fit its head.
func (m *Matcher) Send(j Job, out Sink) (Result, error) {
	head := j.Sig.Head
	m.file.open(j)
	m.search = search{out: out, progress: j.Progress, inPlace: j.InPlace}
	var err error
	switch {
	case j.Append != NoAppend:
		m.keep(min(head.Size(), m.file.size), j.Append == AppendVerify)
	case head.Count <= 0:
	case head.Check(head.BlockLen, m.suite.Transfer) != nil || len(j.Sig.Records) != int(head.Count)*head.RecordLen():
		err = exit.Errorf(exit.Protocol, "a signature of %d bytes does not fit its head %v", len(j.Sig.Records), head)
	default:
		m.index.reset(j.Sig, m.suite.Transfer, j.InPlace)
		err = m.match()
	}
	if err == nil {
		err = m.literalTo(m.file.size)
	}
	if err == nil {
		m.report()
	}
	result := m.result
	result.Sum, result.ReadErr = m.file.hash.Sum(m.sum[:0]), m.file.err
	if result.ReadErr != nil {
		spoil(result.Sum)
	}
	m.search, m.index.records = search{}, nil
	m.file.close()
	return result, err
}

// keep passes over the first n bytes, which the receiver has.
func (m *Matcher) keep(n int64, verify bool) {
	if !verify {
		m.file.skip(n)
		m.sent = n
	}
	for m.sent < n {
		m.file.load(m.sent, 1)
		m.sent = min(n, m.file.end())
		m.report()
	}
}

// load makes the file's bytes from pos up to pos+n available, as far as it has
// them. All before pos is literal data, unless it has been sent.
func (m *Matcher) load(pos int64, n int) error {
	if min(pos+int64(n), m.file.size) <= m.file.end() {
		return nil
	}
	if err := m.literalTo(pos); err != nil {
		return err
	}
	m.report()
	m.file.load(pos, n)
	return nil
}

// literalTo sends all that is unsent before end as literal data.
func (m *Matcher) literalTo(end int64) error {
	for m.sent < end {
		if m.sent == m.file.end() {
			m.report()
			m.file.load(m.sent, 1)
		}
		p := m.file.from(m.sent)
		p = p[:min(int64(len(p)), end-m.sent)]
		if err := m.out.Literal(p); err != nil {
			return err
		}
		m.sent += int64(len(p))
		m.result.Literal += int64(len(p))
	}
	return nil
}

func (m *Matcher) report() {
	if m.progress != nil {
		m.progress(m.sent)
	}
}

// spoil turns sum into one that differs from it.
func spoil(sum []byte) {
	if slices.Max(sum) == 0 {
		sum[len(sum)-1] = 1
	} else {
		clear(sum)
	}
}

package stream

import (
	"bytes"
	"encoding/binary"
	"math"
	"strings"

	"gorsync/internal/checksum"
	"gorsync/internal/entry"
	"gorsync/internal/ipc"
	"gorsync/internal/report"
)

// A Reader receives messages. It is not safe for concurrent use.
type Reader struct {
	// Idle, if set, runs before the Reader waits. It is the place to flush.
	Idle func()

	in   inlet
	f    ipc.Fields
	list lister

	request Request
	content Content
	begin   Begin
	literal Literal
	copy    Copy
	end     End
}

func newReader(sock *ipc.Socket, slots []byte) *Reader {
	return &Reader{in: inlet{sock: sock, slots: slots}}
}

// Hold keeps the data of the latest message valid until the Batch is dropped.
// The writer stalls when a few batches are held.
func (r *Reader) Hold() *Batch {
	r.in.batch.holds.Add(1)
	return r.in.batch
}

// Next returns the next message. A Segment, and any string, is the caller's to
// keep. Other messages and their byte slices last until the next call.
func (r *Reader) Next() (Message, error) {
	for {
		if len(r.f.Rest) == 0 {
			batch, err := r.in.next(r.idle)
			if err != nil {
				return nil, err
			}
			r.f.Rest, r.literal.Data = batch, nil
		}
		tag := r.f.Uint8()
		m, err := r.decode(tag)
		if r.f.Err() != nil {
			return nil, Violation("record %d is malformed", tag)
		}
		if m != nil || err != nil {
			return m, err
		}
	}
}

func (r *Reader) idle() {
	if r.Idle != nil {
		r.Idle()
	}
	if len(r.literal.Data) > slotSize-shortBatch { // one file has filled the last batch, so the next is near
		r.in.sock.Linger()
	}
}

func (r *Reader) decode(tag byte) (Message, error) {
	f := &r.f
	if inside := tag == tagEntry || tag == tagXattr || tag == tagSegmentEnd; inside != (r.list.open != nil) {
		return nil, Violation("record %d is out of place", tag)
	}
	switch tag {
	case tagSegment:
		return nil, r.list.begin(r.ref(), int(f.Count()))
	case tagEntry:
		return nil, r.list.entry(f)
	case tagXattr:
		return nil, r.list.xattr(f)
	case tagSegmentEnd:
		return r.list.end(r.trouble()), nil
	case tagMark:
		m := Mark(f.Uint(uint64(RoundEnd)))
		if m == ListEnd {
			return m, r.list.finish()
		}
		return m, nil
	case tagIDName:
		m := &IDName{Group: f.Bool(), ID: f.Uint32(), Name: f.Text()}
		if len(m.Name) > math.MaxUint8 {
			f.Fail()
		}
		return m, nil
	case tagTroubled:
		return &Troubled{r.trouble()}, nil
	case tagRequest:
		return r.readRequest(), nil
	case tagSums:
		return &Sums{f.Bytes()}, nil
	case tagContent:
		r.content = Content{Ref: r.ref(), FD: r.fd()}
		if r.content.FD >= 0 {
			r.content.Size = f.Size()
		} else {
			r.content.Data = r.data()
			r.content.Size = int64(len(r.content.Data))
		}
		return &r.content, nil
	case tagValue:
		return &Value{Ref: r.ref(), Index: f.Count(), Data: bytes.Clone(f.Bytes())}, nil
	case tagValuesEnd:
		return &ValuesEnd{r.ref()}, nil
	case tagBegin:
		r.begin = Begin{Ref: r.ref(), Head: r.head()}
		return &r.begin, nil
	case tagLiteral:
		r.literal.Data = r.data()
		return &r.literal, nil
	case tagCopy:
		r.copy = Copy{Block: f.Count(), Count: f.Count()}
		return &r.copy, nil
	case tagEnd:
		r.end = End{Sum: f.Bytes(), Bytes: f.Size()}
		return &r.end, nil
	case tagNotSent:
		return &NotSent{r.ref()}, nil
	case tagStored:
		return &Stored{Ref: r.ref(), Dev: f.Uint(math.MaxUint64), Ino: f.Uint(math.MaxUint64)}, nil
	case tagDeleted:
		return &Deleted{Path: f.Text(), Dir: f.Bool()}, nil
	case tagNames:
		m := new(Names)
		for range f.Len() {
			m.Names = append(m.Names, r.path())
		}
		return m, nil
	case tagNote:
		return &Note{Kind: report.Kind(f.Uint8()), Text: f.Text()}, nil
	case tagFinished:
		m := new(Finished)
		for i := range m.Deleted {
			m.Deleted[i] = f.Size()
		}
		return m, nil
	}
	return nil, Violation("unknown record %d", tag)
}

func (r *Reader) readRequest() *Request {
	f := &r.f
	r.request = Request{
		Ref: r.ref(), Change: entry.Change(f.Uint(math.MaxUint16)), Basis: entry.Basis(f.Uint8()),
		Extra: r.path(), Head: r.head(), Bare: f.Bool(), Redo: f.Bool(), FD: r.fd(),
	}
	for range f.Uint(MaxXattrs) {
		r.request.Want = append(r.request.Want, f.Count())
	}
	return &r.request
}

func (r *Reader) ref() Ref {
	return Ref{Seg: r.f.Uint32(), Pos: int32(r.f.Int(Self, math.MaxInt32))}
}

func (r *Reader) head() checksum.Head {
	return checksum.Head{Count: r.f.Count(), BlockLen: r.f.Count(), SumLen: r.f.Count(), Remainder: r.f.Count()}
}

func (r *Reader) trouble() entry.Trouble { return entry.Trouble(r.f.Uint(15)) }

func (r *Reader) path() string {
	s := r.f.Text()
	if len(s) > entry.MaxPath || strings.IndexByte(s, 0) >= 0 {
		r.f.Fail()
	}
	return s
}

// data reads bytes that follow a length of fixed width.
func (r *Reader) data() []byte {
	size := r.f.Take(4)
	if size == nil {
		return nil
	}
	return r.f.Take(int(binary.LittleEndian.Uint32(size)))
}

// fd reads whether the record has a descriptor, and takes it if so.
func (r *Reader) fd() int {
	if !r.f.Bool() {
		return -1
	}
	if len(r.in.fds) == 0 {
		r.f.Fail()
		return -1
	}
	fd := r.in.fds[0]
	r.in.fds = r.in.fds[1:]
	return fd
}

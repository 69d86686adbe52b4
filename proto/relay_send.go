package proto

import (
	"bytes"
	"fmt"
	"slices"
	"sync"

	"gorsync/internal/checksum"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/proto/internal/flist"
)

// A conduit is a sender whose source is remote too. It matches nothing: requests
// pass through with their block sums, and the source's answers come back as tokens.
type conduit struct {
	*sender
	*control.Joined

	// undelivered holds, by set, the attribute values that the peer has asked for and
	// not had. It asks once, so those of a file that is not sent go with the next.
	mu          sync.Mutex
	undelivered map[string][]int32

	records []byte // belongs to the reader of requests

	// The answer under way, under the turn.
	values       map[int32][]byte
	file         task
	item         report.Item
	start        int64 // on the wire
	offset       int64 // in the file
	whole        bool
	kept         int64 // bytes at the start of a whole file that the peer has
	theirs, ours *checksum.Hasher
}

func newConduit(t *sender, joined *control.Joined) *conduit {
	if joined.Source.LateNotSent {
		// Word of a file that is not sent may wait for the end of the requests, so they must not wait for it.
		t.queue.limit *= 64
	}
	return &conduit{
		sender: t, Joined: joined, undelivered: map[string][]int32{}, values: map[int32][]byte{},
		theirs: joined.Source.Sums.NewFile(), ours: t.terms.Sums.NewFile(),
	}
}

// wantsWhole reports whether the source is asked for all of k's file, whatever the peer has of it.
func (c *conduit) wantsWhole(k *task) bool {
	return c.WholeFiles || k.basis == entry.BasisPartial && c.terms.PartialInPlace && !c.Source.PartialInPlace
}

// forward queues the request k, and passes it on. The reader of requests calls it.
func (c *conduit) forward(q *requests, k *task) error {
	m := stream.Request{Ref: stream.Ref{Seg: k.seg.Seq, Pos: k.pos}, Change: k.change, Basis: k.basis, Bare: k.appending, Redo: k.redo, FD: -1}
	if c.hasXattrBlock(k.change) {
		var err error
		if m.Want, err = c.want(k); err != nil {
			return err
		}
		if len(m.Want) > 0 {
			k.kind = taskFile
		}
	}
	whole := c.wantsWhole(k)
	if !whole {
		m.Head = k.head
	}
	// The task must be there before the answer is, and the request out before the queue is waited for.
	full := c.queue.push(k)
	err := c.toFS.Request(&m)
	if err == nil && !k.appending {
		err = c.forwardSums(k.head, whole)
	}
	if full && err == nil {
		q.idle()
		c.queue.awaitRoom()
	}
	return err
}

func (c *conduit) forwardSums(head checksum.Head, drop bool) error {
	size := head.RecordLen()
	for left := int(head.Count); left > 0; {
		count := min(left, stream.MaxInline/size)
		if c.records = c.r.Append(c.records[:0], count*size); c.r.Err() != nil {
			return c.r.Err()
		}
		if left -= count; drop {
			continue
		}
		if err := c.toFS.Sums(c.records); err != nil {
			return err
		}
	}
	return nil
}

// want notes the values that k asks for, and returns all of its set's that are outstanding.
func (c *conduit) want(k *task) ([]int32, error) {
	attrs := k.entry().Rare().Xattrs
	if slices.ContainsFunc(k.wants, func(i int32) bool { return attrs[i].Digest == nil }) {
		return nil, exit.Errorf(exit.Protocol, "the receiver asked for an xattr value of %q that it has", k.path())
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(k.wants) == 0 && len(c.undelivered) == 0 {
		return nil, nil
	}
	key := flist.SetKey(attrs)
	all := slices.Concat(c.undelivered[key], k.wants)
	slices.Sort(all)
	if all = slices.Compact(all); len(all) > 0 {
		c.undelivered[key] = all
	}
	return all, nil
}

// echo repeats k's item, with those of the source's values that the peer waits for.
func (c *conduit) echo(k *task) {
	if c.writeItem(&k.item); !c.hasXattrBlock(k.change) {
		return
	}
	attrs, due := k.entry().Rare().Xattrs, []int32(nil)
	if len(c.values) > 0 {
		key := flist.SetKey(attrs)
		attrs = slices.Clone(attrs)
		c.mu.Lock()
		var rest []int32
		for _, i := range c.undelivered[key] {
			if value, ok := c.values[i]; ok {
				attrs[i].Value, due = value, append(due, i)
			} else {
				rest = append(rest, i)
			}
		}
		if c.undelivered[key] = rest; rest == nil {
			delete(c.undelivered, key)
		}
		c.mu.Unlock()
		clear(c.values)
	}
	c.list.WriteValues(attrs, due)
}

// handle takes a message of the source. The caller has the turn.
func (c *conduit) handle(m stream.Message) error {
	if c.inAnswer {
		return c.data(m)
	}
	switch m := m.(type) {
	case *stream.Value:
		c.values[m.Index] = m.Data
		return nil
	case *stream.Begin:
		return c.begin(m.Ref)
	case *stream.ValuesEnd:
		if err := c.next(m.Ref, false); err != nil {
			return err
		}
		c.trail.reach(&c.file, false)
		c.rep.Item(c.reported(&c.file))
		c.echo(&c.file)
	case *stream.NotSent:
		if err := c.next(m.Ref, true); err != nil {
			return err
		}
		c.trail.reach(&c.file, false)
		c.notSent(&c.file)
	case *stream.Content:
		return stream.Violation("a remote source sent %T", m)
	default:
		return c.sender.handle(m)
	}
	c.drain()
	return nil
}

// next takes the task that an answer for ref is due for.
func (c *conduit) next(ref stream.Ref, transfer bool) error {
	err := c.takeFile(ref, &c.file)
	if err == nil && c.file.isTransfer() != transfer {
		return stream.Violation("the wrong kind of answer for %v", ref)
	}
	return err
}

func (c *conduit) begin(ref stream.Ref) error {
	k := &c.file
	if err := c.next(ref, true); err != nil {
		return err
	}
	if c.trail.reach(k, true); c.mon.nudged() {
		c.rep.Instant()
	}
	c.inAnswer, c.item, c.whole = true, c.reported(k), c.wantsWhole(k)
	c.rep.Begin(c.item, c.position(k))
	c.echo(k)
	c.start, c.offset, c.kept = c.w.Offset(), 0, 0
	c.writeHead(k.head)
	switch {
	case k.appending && c.whole:
		c.kept = k.head.Size()
	case k.appending:
		c.offset = k.head.Size()
	}
	if c.whole {
		c.theirs.Reset()
		c.ours.Reset()
	}
	return nil
}

func (c *conduit) data(m stream.Message) (err error) {
	switch m := m.(type) {
	case *stream.Literal:
		err = c.literal(m.Data)
	case *stream.Copy:
		err = c.copy(m.Block, m.Count)
	case *stream.End:
		return c.endFile(m.Sum)
	default:
		return stream.Violation("%T inside a file", m)
	}
	c.rep.Advance(c.offset)
	return err
}

func (c *conduit) literal(p []byte) error {
	old := min(max(c.kept-c.offset, 0), int64(len(p)))
	if c.offset += int64(len(p)); c.whole {
		if c.theirs.Add(p); c.o.AppendVerify || c.terms.AppendVerify {
			c.ours.Add(p[:old])
		}
		p = p[old:]
		c.ours.Add(p)
	}
	c.rep.Stats().Literal += int64(len(p))
	return c.tokens.Literal(p)
}

func (c *conduit) copy(first, count int32) error {
	head, stats := c.file.head, c.rep.Stats()
	if c.whole || int64(first)+int64(count) > int64(head.Count) {
		return stream.Violation("blocks that the receiver did not offer")
	}
	for block := first; block < first+count; block++ {
		_, n := head.Block(block)
		c.offset, stats.Matched = c.offset+int64(n), stats.Matched+int64(n)
		// Only zlib looks at a block's content, and with that files go whole.
		if err := c.tokens.Copy(block, nil); err != nil {
			return err
		}
	}
	stats.Matches += int64(count)
	return nil
}

func (c *conduit) endFile(sum []byte) error {
	if c.whole {
		sum = c.resum(sum)
	}
	if len(sum) != c.terms.Sums.Transfer.Size() {
		return stream.Violation("a file's sum of %d bytes", len(sum))
	}
	if err := c.tokens.End(); err != nil {
		return err
	}
	c.unsent.remove(c.file.index)
	c.w.Bytes(sum)
	sums := int64(headSize)
	if head := c.file.head; !c.file.appending {
		sums += int64(head.Count) * int64(head.RecordLen())
	}
	c.rep.End(c.item, report.Transfer{Size: c.offset, Bytes: c.w.Offset() - c.start, SumBytes: sums, Sum: sum})
	c.inAnswer = false
	c.drain()
	return nil
}

// resum returns the peer's kind of sum for a whole file. If the source's own
// does not fit the data, neither will this, and the peer asks again or gives up.
func (c *conduit) resum(theirs []byte) []byte {
	sum := c.ours.Sum(nil)
	if bytes.Equal(theirs, c.theirs.Sum(nil)) {
		return sum
	}
	if c.terms.Sums.Transfer == checksum.None {
		c.say(report.TransferError, fmt.Sprintf("ERROR: %s failed verification, and the destination uses no checksum", c.file.path()))
	}
	sum[0] ^= 0xFF
	return sum
}

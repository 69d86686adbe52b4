package report

import (
	"math"

	"gorsync/internal/entry"
	"gorsync/internal/ipc"
)

// An EventType says what an Event is about.
type EventType uint8

// The types of event. A child sends those up to Advanced; the rest come from [Recognize].
const (
	Changed EventType = iota
	Unchanged
	Removed
	Shown // in a listing
	Advanced
	Skipped
	Failed
	Said
)

// An Event is the typed form of a line, for --json and --progress-bar.
type Event struct {
	Type EventType
	Path string
	Text string // the line; of an item, only if --out-format asks for one

	// Of an item.
	Mode        uint32
	Size, MTime int64
	Flags       entry.Change
	Letters     string // as %i gives them
	Target      string // of a symlink
	LinksTo     string // the other name of a hard link

	Work Work // if Advanced

	// Of a recognized line.
	Why   string // the reason for a skip, or the cause of a failure
	Errno int
}

// An Amount counts entries other than directories, and the bytes of the regular files among them.
type Amount struct{ Files, Bytes int64 }

// Work says how far the whole job has got.
type Work struct {
	Done, Total Amount // a file that needs no data is done once it has been looked at
	Moved       int64  // the part of Done.Bytes that was transferred
	Scanned     bool   // Total is final
}

// maxField bounds each text of an event, so that all of them fit one line of a child.
const maxField = 10 << 10

// encode returns the text of a Typed line.
func (e *Event) encode() string {
	b := ipc.AppendUint(make([]byte, 0, 128), e.Type)
	b = ipc.AppendUint(ipc.AppendUint(b, e.Mode), e.Flags)
	b = ipc.AppendBool(ipc.AppendInt(b, e.MTime), e.Work.Scanned)
	for _, n := range e.counts() {
		b = ipc.AppendInt(b, max(*n, 0))
	}
	for _, text := range e.texts() {
		b = ipc.AppendBytes(b, (*text)[:min(len(*text), maxField)])
	}
	return string(b)
}

func (e *Event) counts() [6]*int64 {
	w := &e.Work
	return [...]*int64{&e.Size, &w.Done.Files, &w.Done.Bytes, &w.Total.Files, &w.Total.Bytes, &w.Moved}
}

func (e *Event) texts() [5]*string {
	return [...]*string{&e.Path, &e.Text, &e.Letters, &e.Target, &e.LinksTo}
}

// Decode reads the text of a Typed line, which a hostile child may have written.
func Decode(text string) (Event, error) {
	f := ipc.Fields{Rest: []byte(text)}
	e := Event{Type: EventType(f.Uint(uint64(Advanced))), Mode: f.Uint32(), Flags: entry.Change(f.Uint(math.MaxUint16))}
	e.MTime, e.Work.Scanned = f.Int64(), f.Bool()
	for _, n := range e.counts() {
		*n = f.Size()
	}
	for _, text := range e.texts() {
		if *text = f.Text(); len(*text) > maxField {
			f.Fail()
		}
	}
	if len(f.Rest) > 0 {
		f.Fail()
	}
	return e, f.Err()
}

// emit sends the event for an item.
func (r *Reporter) emit(t EventType, ev *event) {
	it := ev.Entry
	e := Event{
		Type: t, Path: ev.Path, Mode: it.Mode, Size: it.Size, MTime: it.MTime,
		Flags: ev.Flags, Target: it.Rare().Target, LinksTo: ev.linksTo(),
	}
	if t != Shown && it.Kind() <= entry.Special {
		e.Letters = r.itemize(ev)
	}
	if t != Shown && r.o.Given.OutFormat {
		e.Text = r.expand(parseFormat(r.o.OutFormat), ev)
	}
	r.out.Line(Typed, e.encode())
}

// emitItem sends the event for an item that moves no data, if it is a change or all were asked for.
func (r *Reporter) emitItem(ev *event) {
	switch {
	case ev.Flags.Significant() || ev.Extra != "":
		r.emit(Changed, ev)
	case r.o.Itemize > 1 || r.o.Info.Name > 1:
		r.emit(Unchanged, ev)
	}
}

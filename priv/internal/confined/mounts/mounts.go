// Package mounts tells where a private copy of the mounts, made at one moment, does not show what the system shows:
// at mounts that came later, and at automount points, which only the system's own mounts can trigger.
package mounts

import (
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/ipc"
	"gorsync/internal/sys"
)

const table = "/proc/self/mountinfo"

// Visible reports whether there is a table of mounts to watch.
func Visible() bool { return unix.Access(table, unix.R_OK) == nil }

// A Watch remembers the mounts of the moment when it was made.
type Watch struct {
	// Changes is an epoll descriptor that has one event ready after the mounts have changed. It tells nothing else.
	Changes int

	file   int
	before map[mount]bool
}

// A mount is as much of a line of the table as tells one mount from another.
type mount struct {
	id, device, root, point, kind string
	// triggers is set for autofs. With indirect, it is the names in point that trigger, and not point itself.
	triggers, indirect bool
}

// NewWatch starts to watch, and returns the first gaps. Call it before making the copy.
func NewWatch() (_ *Watch, _ []Gap, err error) {
	w := &Watch{Changes: -1, before: make(map[mount]bool)}
	defer func() {
		if err != nil {
			w.Close()
		}
	}()
	if w.file, err = sys.Open(table, unix.O_RDONLY|unix.O_CLOEXEC, 0); err != nil {
		return nil, nil, err
	}
	if w.Changes, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return nil, nil, err
	}
	if err = unix.EpollCtl(w.Changes, unix.EPOLL_CTL_ADD, w.file, &unix.EpollEvent{Events: unix.EPOLLPRI}); err != nil {
		return nil, nil, err
	}
	all, err := w.read()
	if err != nil {
		return nil, nil, err
	}
	for _, m := range all {
		w.before[m] = true
	}
	return w, w.gaps(all), nil
}

// Close ends the watch. W may be nil.
func (w *Watch) Close() {
	if w != nil {
		ipc.CloseAll(w.Changes, w.file)
	}
}

// A Gap is a place that the copy does not show rightly.
type Gap struct {
	Path string // absolute
	// Within means each name in Path, and not Path itself.
	Within bool
}

// Gaps returns all the gaps of now.
func (w *Watch) Gaps() ([]Gap, error) {
	all, err := w.read()
	return w.gaps(all), err
}

func (w *Watch) gaps(all []mount) (gaps []Gap) {
	for _, m := range all {
		if !w.before[m] || m.triggers && !m.indirect {
			gaps = append(gaps, Gap{Path: m.point})
		}
		if m.indirect {
			gaps = append(gaps, Gap{Path: m.point, Within: true})
		}
	}
	return gaps
}

func (w *Watch) read() ([]mount, error) {
	var text []byte
	for {
		text = slices.Grow(text, 8<<10)
		n, err := sys.Pread(w.file, text[len(text):cap(text)], int64(len(text)))
		if err != nil {
			return nil, err
		} else if n == 0 {
			return parse(string(text))
		}
		text = text[:len(text)+n]
	}
}

var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

func parse(text string) (all []mount, err error) {
	for line := range strings.Lines(text) {
		head, tail, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " - ")
		own, fs := strings.SplitN(head, " ", 6), strings.SplitN(tail, " ", 3)
		if len(own) < 6 || len(fs) < 3 {
			return nil, errors.New("a line of " + table + " is too short")
		}
		m := mount{id: own[0], device: own[2], root: own[3], point: own[4], kind: fs[0], triggers: fs[0] == "autofs"}
		if strings.Contains(m.point, `\`) {
			m.point = unescape.Replace(m.point)
		}
		m.indirect = m.triggers && slices.Contains(strings.Split(fs[2], ","), "indirect")
		all = append(all, m)
	}
	return all, nil
}

// Fleeting returns the places where a directory may get a new inode at any time, as far as the table can be read:
// automount points, and mounts of 9p. The table alone tells those, since 9p gives the kind of its host's filesystem.
func Fleeting() []Gap {
	w, gaps, err := NewWatch()
	if err != nil {
		return nil
	}
	defer w.Close()
	for m := range w.before {
		if m.kind == "9p" {
			gaps = append(gaps, Gap{Path: m.point, Within: true})
		}
	}
	return gaps
}

// Hides reports whether the directory at the absolute path p is in the gap.
func (g Gap) Hides(p string) bool {
	return p == g.Path && !g.Within || strings.HasPrefix(p, strings.TrimSuffix(g.Path, "/")+"/")
}

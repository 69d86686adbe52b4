package flist

import (
	"strings"
	"syscall"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/stream"
)

// A folder collects what a flat list has in one directory.
type folder struct {
	items  []*item
	listed bool // an entry names it as a directory
}

// flat reads what follows a flat list, and cuts the list into segments.
func (l *Receiver) flat() ([]*Part, error) {
	for _, group := range [...]bool{false, true} {
		if l.hasIDList(group) {
			l.idList(group)
		}
	}
	if !l.Compact {
		l.addTrouble(l.r.Int())
	}
	if err := l.r.Err(); err != nil {
		return nil, err
	}
	l.dropLoneLinks()
	folders, dot, err := l.gather()
	if err != nil {
		return nil, err
	}
	var parts []*Part
	var walk func(parent stream.Ref, path string, dir *item, within bool)
	walk = func(parent stream.Ref, path string, dir *item, within bool) {
		items := distinct(folders[path].items, l.countDuplicate)
		within = within || !l.Compact && l.Recursive && dir != nil && dir.Flags&entry.Top != 0
		for _, it := range items {
			if within && it.IsDir() && it.Flags&entry.Unlisted == 0 {
				it.Flags &^= entry.NoContent
			}
		}
		p := l.part(parent, path, items, nil)
		if parts = append(parts, p); dir != nil {
			p.Self = l.aim(dir.index, stream.Ref{Seg: p.Segment.Seq, Pos: stream.Self}, l.set(dir))
		}
		for i, it := range items {
			if it.IsDir() {
				walk(stream.Ref{Seg: p.Segment.Seq, Pos: int32(i)}, entry.Join(path, it.Name), it, within)
			}
		}
	}
	if walk(stream.Ref{}, "", dot, false); dot != nil {
		parts[0].Segment.Dir = new(dot.Entry)
	}
	l.items, l.order = nil, nil
	return parts, nil
}

// dropLoneLinks keeps only the hard-link groups that have several members.
func (l *Receiver) dropLoneLinks() {
	if len(l.groups) == 0 {
		return
	}
	members, numbers := make([]uint32, len(l.groups)+1), make([]uint32, len(l.groups)+1)
	for i := range l.items {
		members[l.items[i].Link]++
	}
	var count uint32
	for i := range l.items {
		it := &l.items[i]
		if it.Link != 0 && members[it.Link] > 1 && numbers[it.Link] == 0 {
			count++
			numbers[it.Link] = count
		}
		it.Link = numbers[it.Link]
	}
	l.groups = nil
}

// gather sorts the items into their directories, and returns the root's own entry apart.
func (l *Receiver) gather() (folders map[string]*folder, dot *item, err error) {
	folders = map[string]*folder{"": {listed: true}}
	at := func(path string) *folder {
		if folders[path] == nil {
			folders[path] = new(folder)
		}
		return folders[path]
	}
	path, current := "", folders[""]
	var opened []*item // one from each run of items in a directory
	for _, it := range l.order {
		if it.path != "/." && strings.HasSuffix(it.path, "/.") { // the oldest senders list a directory so
			it.path = it.path[:len(it.path)-2]
			_, it.Name = entry.Split(it.path)
		}
		switch {
		case it.dropped:
			continue
		case it.Name == "." && dot == nil:
			dot = it
			continue
		case it.Name == ".":
			merge(dot, it)
			l.countDuplicate(it, dot)
			continue
		case it.IsDir():
			at(strings.TrimPrefix(it.path, "/")).listed = true
		}
		if parent := parentOf(it); parent != path {
			path, current, opened = parent, at(parent), append(opened, it)
		}
		current.items = append(current.items, it)
	}
	var others map[string]bool
	for _, it := range opened {
		for path := parentOf(it); !at(path).listed; {
			if others == nil {
				others = l.nonDirectories()
			}
			if !l.Relative || others[path] {
				return nil, nil, invalidPath(exit.Protocol, it)
			}
			parent, name := entry.Split(path)
			implied := entry.Entry{Name: name, Mode: syscall.S_IFDIR | 0o755, Flags: entry.Implied | entry.NoContent | entry.Unlisted}
			at(parent).items = append(at(parent).items, &item{Entry: implied, path: path, index: -1})
			at(path).listed, path = true, parent
		}
	}
	return folders, dot, nil
}

func (l *Receiver) nonDirectories() map[string]bool {
	paths := map[string]bool{}
	for _, it := range l.order {
		if !it.IsDir() && it.Kind() != entry.Missing {
			paths[strings.TrimPrefix(it.path, "/")] = true
		}
	}
	return paths
}

package source

import (
	"time"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/stream"
)

func (w *walker) sendsNames() bool {
	o := &w.Options
	sameNames := w.Direct && len(o.UserMap)+len(o.GroupMap) == 0
	return !o.NumericIDs && !w.Policy.NoNames && !sameNames && (o.Owner || o.Group || o.ACLs)
}

// An idSet gathers the look-ups for the users and groups that are not in seen, and adds them to it.
type idSet struct {
	seen map[idKey]bool
	ops  []control.Op
}

func (s *idSet) add(key idKey) {
	if s.seen[key] {
		return
	}
	s.seen[key] = true
	op := control.Op{Kind: control.OpUserName, UID: key.id, GID: key.id}
	if key.group {
		op.Kind = control.OpGroupName
	}
	s.ops = append(s.ops, op)
}

func (s *idSet) addEntry(e *entry.Entry) {
	s.add(idKey{false, e.UID})
	s.add(idKey{true, e.GID})
	for _, acl := range [...]*entry.ACL{e.Rare().Access, e.Rare().Default} {
		for i := 0; acl != nil && i < len(acl.Named); i++ {
			s.add(idKey{acl.Named[i].Group, acl.Named[i].ID})
		}
	}
}

func (s *idSet) addEntries(all []entry.Entry) {
	for i := range all {
		if e := &all[i]; i == 0 || e.More != nil || e.UID != all[i-1].UID || e.GID != all[i-1].GID {
			s.addEntry(e)
		}
	}
}

// addBuilt adds all that has been listed below l.
func (s *idSet) addBuilt(l *level) {
	for _, sub := range l.subs {
		if sub != nil && sub.built != nil {
			s.addEntries(sub.built.entries)
			s.addBuilt(sub.built)
		}
	}
}

// nameIDs sends the names of the users and groups that s is the first to use.
func (w *walker) nameIDs(s *stream.Segment) error {
	if !w.sendsNames() {
		return nil
	}
	fresh := idSet{seen: w.knownID}
	if w.next == 1 {
		fresh.addEntry(new(entry.Entry)) // id 0 is always named
	}
	if s.Dir != nil {
		fresh.addEntry(s.Dir)
	}
	if fresh.addEntries(s.Entries); len(fresh.ops) > 0 {
		w.lookUps++
	}
	outcomes, err := w.LookUp(fresh.ops...)
	if err != nil {
		return err
	}
	for i, found := range outcomes {
		if found.Text == "" || len(found.Text) > 255 {
			continue
		}
		op := &fresh.ops[i]
		if err := w.Out.IDName(stream.IDName{Group: op.Kind == control.OpGroupName, ID: op.UID, Name: found.Text}); err != nil {
			return err
		}
	}
	return nil
}

// fewLookUps is how many directories may bring new owners before those of the next are looked up together.
const fewLookUps = 8

// foresee lists on from l's subdirectory i, if one directory after another brings new owners, and has the monitor
// learn theirs in one call. Each call for an id that the local files lack costs the monitor a process.
func (w *walker) foresee(l *level, i int) {
	if w.lookUps < fewLookUps || l.subs[i].built != nil {
		return
	}
	spare := headStart
	if w.buildAhead(l, &spare, time.Now()); spare <= 0 {
		w.lookUps = 0 // or else l is done, and the directory above goes on
	}
	ahead := idSet{seen: make(map[idKey]bool)}
	ahead.addBuilt(l)
	w.Child.Do(ahead.ops...) // nameIDs asks again, and deals with the answers
}

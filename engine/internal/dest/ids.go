package dest

import (
	"cmp"
	"strconv"

	"gorsync/engine/internal/env"
	"gorsync/internal/control"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// An idMapper turns the source's users and groups into this machine's.
type idMapper struct {
	env           *env.Env
	users, groups idTable
	pending       []stream.IDName // not yet looked up
	failure       error
}

type idTable struct {
	lookup  control.OpKind
	rules   []options.IDRule
	to      []uint32 // for each rule
	names   map[uint32]string
	known   map[uint32]uint32 // the ids that those names have here
	mapped  map[uint32]uint32
	last    [2]uint32
	hasLast bool
}

func newIDMapper(e *env.Env) idMapper {
	m := idMapper{env: e}
	m.users = m.table(control.OpUserID, e.Options.UserMap, "user")
	m.groups = m.table(control.OpGroupID, e.Options.GroupMap, "group")
	return m
}

func (m *idMapper) table(lookup control.OpKind, rules []options.IDRule, what string) idTable {
	t := idTable{lookup: lookup, names: make(map[uint32]string), known: make(map[uint32]uint32), mapped: make(map[uint32]uint32)}
	for _, rule := range rules {
		number, err := strconv.ParseUint(rule.To, 10, 32)
		id, ok := uint32(number), err == nil
		if !ok {
			id, ok = m.find(lookup, rule.To)
		}
		if !ok {
			m.env.Line(report.Error, "Unknown --"+what+"map name on receiver: "+rule.To)
			continue
		}
		t.rules, t.to = append(t.rules, rule), append(t.to, id)
	}
	return t
}

func (m *idMapper) find(lookup control.OpKind, name string) (uint32, bool) {
	found, err := m.env.LookUp(control.Op{Kind: lookup, Text: name})
	m.failure = cmp.Or(m.failure, err)
	return found[0].ID, found[0].Err() == nil
}

// learn looks up the names that have come, all in one call. It must run before their ids are used.
func (m *idMapper) learn() error {
	if m.failure != nil || len(m.pending) == 0 {
		return m.failure
	}
	ops := make([]control.Op, len(m.pending))
	for i, n := range m.pending {
		ops[i] = control.Op{Kind: m.of(n.Group).lookup, Text: n.Name}
	}
	found, err := m.env.LookUp(ops...)
	for i, n := range m.pending {
		if found[i].Err() == nil {
			m.of(n.Group).known[n.ID] = found[i].ID
		}
	}
	m.pending = m.pending[:0]
	return err
}

func (m *idMapper) of(group bool) *idTable {
	if group {
		return &m.groups
	}
	return &m.users
}

// maxNames bounds the names that a source can make this side keep and look up.
const maxNames = 1 << 20

func (m *idMapper) name(n *stream.IDName) error {
	t := m.of(n.Group)
	if len(t.names) == maxNames {
		return stream.Violation("over %d names of users or groups", maxNames)
	}
	if m.env.Options.NumericIDs || m.env.Policy.NoNames {
		return nil
	}
	if t.names[n.ID] = n.Name; n.ID != 0 && !m.env.Direct {
		m.pending = append(m.pending, *n)
	}
	if len(m.pending) == control.MaxOps {
		return m.learn()
	}
	return nil
}

func (m *idMapper) local(group bool, id uint32) uint32 {
	t := m.of(group)
	if !t.hasLast || t.last[0] != id {
		to, ok := t.mapped[id]
		if !ok {
			to = m.resolve(t, id)
			t.mapped[id] = to
		}
		t.last, t.hasLast = [2]uint32{id, to}, true
	}
	return t.last[1]
}

func (m *idMapper) resolve(t *idTable, id uint32) uint32 {
	name, named := t.names[id]
	if id == 0 && !named && !m.env.Options.NumericIDs {
		name = "root" // older peers do not send it
	}
	for i, rule := range t.rules {
		if rule.Kind == options.MatchName && rule.From == name ||
			rule.Kind == options.MatchWildcard && filter.Match(rule.From, name) ||
			rule.Kind == options.MatchRange && rule.Low <= id && id <= rule.High {
			return t.to[i]
		}
	}
	if local, ok := t.known[id]; ok {
		return local
	}
	return id
}

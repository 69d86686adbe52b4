package dest

import (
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
}

type idTable struct {
	lookup  control.OpKind
	rules   []options.IDRule
	to      []uint32 // for each rule
	names   map[uint32]string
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
	t := idTable{lookup: lookup, names: make(map[uint32]string), mapped: make(map[uint32]uint32)}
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
	o := m.env.Child.Do(control.Op{Kind: lookup, Text: name})[0]
	return o.ID, o.Err() == nil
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
	if !m.env.Options.NumericIDs && !m.env.Policy.NoNames {
		t.names[n.ID] = n.Name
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
	if id != 0 && named && !m.env.Direct {
		if local, ok := m.find(t.lookup, name); ok {
			return local
		}
	}
	return id
}

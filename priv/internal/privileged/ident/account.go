package ident

import (
	"strconv"
	"strings"
)

// fetch has getent look up keys. A directory may answer "alice" with the record of
// "alice@corp.example", so a record is also filed under the name that was asked for.
func (t *table) fetch(keys []string) error {
	text, err := t.getent(keys)
	if err != nil {
		return err
	}
	found := records(text)
	t.add(found)
	known := 0
	for i, key := range keys {
		if len(found) == len(keys) && t.byName[key] == nil && !numeric(key) {
			t.byName[key] = found[i]
		}
		if t.byName[key] != nil || t.byID[key] != nil {
			known++
		}
	}
	if known >= len(found) || len(found) >= len(keys) {
		return nil
	}
	// Getent prints nothing for a key that it lacks, so only fewer keys tell whose the other records are.
	if err := t.fetch(keys[:len(keys)/2]); err != nil {
		return err
	}
	return t.fetch(keys[len(keys)/2:])
}

// numeric reports whether getent may take key for an id, as it does "+0" and "00".
func numeric(key string) bool { return strings.Trim(key, "0123456789+- \t\n\v\f\r") == "" }

// An Account is a user or a group.
type Account struct {
	// Name is the system's own spelling, which may not be the one that was asked for.
	Name string
	ID   uint32
	// Members are the users that a group's record lists.
	Members []string
}

// Account returns the user or group of that name, or nil if there is none. An error means that this cannot be told.
func (s *System) Account(group bool, name string) (*Account, error) {
	if err := s.Prepare(group, []string{name}); err != nil {
		return nil, err
	}
	record, _ := s.find(group, name)
	if record == nil {
		return nil, nil
	}
	id, ok := number(record[2])
	if !ok {
		return nil, nil
	}
	a := &Account{Name: record[0], ID: id}
	if group {
		a.Members = strings.FieldsFunc(record[3], func(r rune) bool { return r == ',' })
	}
	return a, nil
}

// GroupsOf returns the groups of user. One that has no name is given with an empty Name.
// After an error there may be more.
func (s *System) GroupsOf(user *Account) (groups []Account, err error) {
	gids, err := s.groups(user.ID)
	keys := make([]string, len(gids))
	for i, gid := range gids {
		keys[i] = strconv.FormatUint(uint64(gid), 10)
	}
	if err := s.Prepare(true, keys); err != nil {
		return nil, err
	}
	for _, gid := range gids {
		name, _ := s.Name(true, gid)
		groups = append(groups, Account{Name: name, ID: gid})
	}
	return groups, err
}

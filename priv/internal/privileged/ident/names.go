// Package ident looks up users and groups for the monitor, and lends a thread
// the rights of one. Names may come from a peer.
package ident

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"gorsync/priv/internal/privileged/helper"
	"gorsync/priv/internal/privileged/program"
	"gorsync/sandbox"
)

// Names translates between ids and names.
type Names interface {
	Name(group bool, id uint32) (string, bool)
	ID(group bool, name string) (uint32, bool)
	// Prepare announces look-ups of keys, which are names or else ids in decimal.
	// If it fails, a key that is then not found may exist all the same.
	Prepare(group bool, keys []string) error
	// Seal comes before the monitor locks itself. If names are needed, it gets ready to find them without a file or a program.
	Seal(needed bool) error
	// Close ends what Seal has started.
	Close()
}

// System is this machine's Names. It reads the local files, and asks getent about
// what they lack, since a static program cannot load the LDAP or SSSD modules.
type System struct {
	// Read, if set, reads the local files in place of the real ones.
	Read func(path string) ([]byte, error)

	mu        sync.Mutex
	tables    [2]*table
	sealed    bool
	helper    *helper.Link // nil if there is none
	helperPID int
}

// A table is what is known of the users, or of the groups.
type table struct {
	database     string
	local        [][]string
	byName, byID map[string][]string
	asked        map[string]bool
	onlyLocal    func() bool
	getent       func(keys []string) (string, error)
}

// maxAsked bounds the names that a peer can have getent look up.
const maxAsked = 1 << 18

func (s *System) table(group bool) *table {
	i, name := 0, database(group)
	if group {
		i = 1
	}
	if s.tables[i] == nil {
		read := s.Read
		if read == nil {
			read = os.ReadFile
		}
		data, _ := read("/etc/" + name) // getent is the fall-back for this too
		t := &table{database: name, local: records(string(data)), byName: map[string][]string{}, byID: map[string][]string{}, asked: map[string]bool{}}
		t.onlyLocal = sync.OnceValue(func() bool { return s.Read == nil && len(t.local) > 0 && filesAreAll(name) })
		t.getent = func(keys []string) (string, error) { return s.getent(group, keys) }
		t.add(t.local)
		s.tables[i] = t
	}
	return s.tables[i]
}

// add lets the first record of a name or an id stand.
func (t *table) add(all [][]string) {
	for _, record := range all {
		if t.byName[record[0]] == nil {
			t.byName[record[0]] = record
		}
		if t.byID[record[2]] == nil {
			t.byID[record[2]] = record
		}
	}
}

// ask has getent look up those of keys that are new, many to a process.
func (t *table) ask(keys ...string) error {
	var fresh []string
	for _, key := range keys {
		if key != "" && t.byName[key] == nil && t.byID[key] == nil && !t.asked[key] && !strings.Contains(key, "\x00") && !t.onlyLocal() {
			fresh = append(fresh, key)
		}
	}
	if len(t.asked)+len(fresh) > maxAsked {
		return fmt.Errorf("over %d names and ids are not in /etc/%s", maxAsked, t.database)
	}
	for part := range slices.Chunk(fresh, maxKeys) {
		if err := t.fetch(part); err != nil {
			return err
		}
		for _, key := range part {
			t.asked[key] = true
		}
	}
	return nil
}

// maxKeys keeps a command line of the longest names within the kernel's least limit.
const maxKeys = 400

func records(text string) (all [][]string) {
	for line := range strings.Lines(text) {
		if fields := strings.Split(strings.TrimSuffix(line, "\n"), ":"); len(fields) >= 4 {
			all = append(all, fields)
		}
	}
	return all
}

// Prepare implements Names.
func (s *System) Prepare(group bool, keys []string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.table(group).ask(keys...)
}

// find returns the record of key, as a name and as an id.
func (s *System) find(group bool, key string) (named, numbered []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.table(group)
	_ = t.ask(key) // a caller that goes on without the record has called Prepare
	return t.byName[key], t.byID[key]
}

func number(text string) (uint32, bool) {
	n, err := strconv.ParseUint(text, 10, 32)
	return uint32(n), err == nil
}

// Name implements Names.
func (s *System) Name(group bool, id uint32) (string, bool) {
	if _, record := s.find(group, strconv.FormatUint(uint64(id), 10)); record != nil {
		return record[0], true
	}
	return "", false
}

// ID implements Names.
func (s *System) ID(group bool, name string) (uint32, bool) {
	if record, _ := s.find(group, name); record != nil {
		return number(record[2])
	}
	return 0, false
}

// Local is ID for a name that only the local files may know. It starts no process.
func (s *System) Local(group bool, name string) (uint32, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, record := range s.table(group).local {
		if record[0] == name {
			return number(record[2])
		}
	}
	return 0, false
}

// InNetgroup reports whether host is a member of the netgroup.
func InNetgroup(group, host string) (bool, error) {
	answer, _ := program.Getent("netgroup", group, host, "*", "*") // no answer is an error below
	answer = strings.TrimSpace(answer)
	if strings.HasSuffix(answer, "= 0") {
		// It also says 0 when it has nobody to ask, but then cannot list the group.
		if listed, _ := program.Getent("netgroup", group); listed != "" {
			return false, nil
		}
	} else if strings.HasSuffix(answer, "= 1") {
		return true, nil
	}
	return false, fmt.Errorf("getent gave no answer about the netgroup %s", group)
}

// Lookup is ID for text that may be a number already.
func (s *System) Lookup(group bool, text string) (uint32, bool) {
	if id, ok := number(text); ok {
		return id, true
	}
	return s.ID(group, text)
}

// Groups returns the groups of the user uid, the primary one first, or nil if there is no such user.
func (s *System) Groups(uid uint32) []uint32 {
	groups, _ := s.groups(uid) // fewer groups give fewer rights
	return groups
}

// groups is Groups, with an error if there may be more.
func (s *System) groups(uid uint32) ([]uint32, error) {
	_, record := s.find(false, strconv.FormatUint(uint64(uid), 10))
	if record == nil {
		return nil, nil
	}
	primary, _ := number(record[3])
	groups := []uint32{primary}
	answer, err := program.Getent("initgroups", record[0]) // the local file is the fall-back
	listed := strings.Fields(answer)
	if len(listed) == 0 {
		s.mu.Lock()
		for _, group := range s.table(true).local {
			if strings.Contains(","+group[3]+",", ","+record[0]+",") {
				listed = append(listed, group[2])
			}
		}
		s.mu.Unlock()
	} else {
		listed = listed[1:]
	}
	for _, text := range listed {
		if gid, ok := number(text); ok && gid != primary {
			groups = append(groups, gid)
		}
	}
	return groups, err
}

// CopyAs reads the value of --copy-as.
func (s *System) CopyAs(text string) (*sandbox.User, error) {
	user, group, hasGroup := strings.Cut(text, ":")
	uid, ok := s.Lookup(false, user)
	if !ok {
		return nil, fmt.Errorf("Invalid copy-as user: %s", user) //nolint:staticcheck // rsync's wording
	}
	groups := s.Groups(uid)
	if hasGroup {
		gid, ok := s.Lookup(true, group)
		if !ok {
			return nil, fmt.Errorf("Invalid copy-as group: %s", group) //nolint:staticcheck // rsync's wording
		}
		groups = []uint32{gid}
	} else if groups == nil {
		return nil, fmt.Errorf("user %s has no groups of its own; give one as USER:GROUP", user)
	}
	return &sandbox.User{UID: uid, GID: groups[0], Groups: groups}, nil
}

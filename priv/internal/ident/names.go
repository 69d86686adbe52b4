// Package ident looks up users and groups for the monitor, and lends a thread
// the rights of one. Names may come from a peer.
package ident

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"time"

	"gorsync/sandbox"
)

// Names translates between ids and names.
type Names interface {
	Name(group bool, id uint32) (string, bool)
	ID(group bool, name string) (uint32, bool)
}

// System is this machine's Names. It reads the local files, and asks getent about
// what they lack, since a static program cannot load the LDAP or SSSD modules.
type System struct {
	// Read, if set, reads the local files in place of the real ones.
	Read func(path string) ([]byte, error)

	mu     sync.Mutex
	tables [2][][]string
	asks   int
}

// maxAsks bounds the getent processes that a peer's names can start.
const maxAsks = 20000

func database(group bool) (index int, name string) {
	if group {
		return 1, "group"
	}
	return 0, "passwd"
}

func (s *System) table(group bool) [][]string {
	i, name := database(group)
	if s.tables[i] == nil {
		read := s.Read
		if read == nil {
			read = os.ReadFile
		}
		data, _ := read("/etc/" + name) // getent is the fall-back for this too
		s.tables[i] = append([][]string{}, records(string(data))...)
	}
	return s.tables[i]
}

func records(text string) (all [][]string) {
	for line := range strings.Lines(text) {
		if fields := strings.Split(strings.TrimSuffix(line, "\n"), ":"); len(fields) >= 4 {
			all = append(all, fields)
		}
	}
	return all
}

// find returns the record whose field has the value key.
func (s *System) find(group bool, field int, key string) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, record := range s.table(group) {
		if record[field] == key {
			return record
		}
	}
	if _, name := database(group); key != "" && s.asks < maxAsks {
		s.asks++
		for _, record := range records(getent(name, key)) {
			if record[field] == key {
				return record
			}
		}
	}
	return nil
}

func getent(words ...string) string {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	for _, program := range [...]string{"/usr/bin/getent", "/bin/getent", "getent"} {
		if out, err := exec.CommandContext(ctx, program, append([]string{"--"}, words...)...).Output(); out != nil || err == nil {
			return string(out)
		} else if _, ran := err.(*exec.ExitError); ran {
			break
		}
	}
	return ""
}

func number(text string) (uint32, bool) {
	n, err := strconv.ParseUint(text, 10, 32)
	return uint32(n), err == nil
}

// Name implements Names.
func (s *System) Name(group bool, id uint32) (string, bool) {
	if record := s.find(group, 2, strconv.FormatUint(uint64(id), 10)); record != nil {
		return record[0], true
	}
	return "", false
}

// ID implements Names.
func (s *System) ID(group bool, name string) (uint32, bool) {
	if record := s.find(group, 0, name); record != nil {
		return number(record[2])
	}
	return 0, false
}

// Local is ID for a name that only the local files may know. It starts no process.
func (s *System) Local(group bool, name string) (uint32, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, record := range s.table(group) {
		if record[0] == name {
			return number(record[2])
		}
	}
	return 0, false
}

// InNetgroup reports whether host is a member of the netgroup.
func InNetgroup(group, host string) (bool, error) {
	answer := strings.TrimSpace(getent("netgroup", group, host, "*", "*"))
	// It also says 0 when it has nobody to ask, but then cannot list the group.
	if strings.HasSuffix(answer, "= 1") || strings.HasSuffix(answer, "= 0") && getent("netgroup", group) != "" {
		return strings.HasSuffix(answer, "1"), nil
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
	record := s.find(false, 2, strconv.FormatUint(uint64(uid), 10))
	if record == nil {
		return nil
	}
	primary, _ := number(record[3])
	groups := []uint32{primary}
	listed := strings.Fields(getent("initgroups", record[0]))
	if len(listed) == 0 {
		s.mu.Lock()
		for _, group := range s.table(true) {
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
	return groups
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

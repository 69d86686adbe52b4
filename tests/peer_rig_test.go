package tests

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

// A habit is one way in which a peer departs from what rsync itself sends.
type habit struct {
	name            string
	before, instead acts
	names           string // a sender's list, as [named] reads it
	segments        int    // of an incremental list, after the first
	incremental     bool
	options         string

	// Where it applies.
	from, to int32 // versions, if not all
	server   bool  // only in a server
	client   bool
	shell    bool // only through a remote shell
	daemon   bool
	messages bool // only where the peer's direction has frames

	everywhere bool // it is tried on each of those stages, even without -long

	// What must come of it.
	exit        int
	says        string
	files       string // that the destination gains or the source keeps, if not the usual ones
	has         string // in the destination's snapshot
	unlisted    string // a name that the peer must not hear
	unlikeRsync bool   // which gives another result
}

func (h *habit) dry() bool { return slices.Contains(strings.Fields(h.options), "-n") }

func (h *habit) cutShort() bool { return h.exit != 0 && h.exit != 23 }

// A stage is a version and a role for a peer.
type stage struct {
	version               int32
	sends, serves, daemon bool
}

func (s stage) String() string {
	role := map[bool]string{true: "server", false: "client"}[s.serves]
	if s.daemon {
		role = map[bool]string{true: "daemon", false: "daemon-client"}[s.serves]
	}
	return fmt.Sprint(role, "-", s.version)
}

func (h *habit) stages(sends bool) (stages []stage) {
	for _, version := range []int32{27, 29, 30, 31} {
		for _, s := range []stage{{serves: true}, {}, {serves: true, daemon: true}, {daemon: true}} {
			s.version, s.sends = version, sends
			unfit := []bool{
				version < h.from, h.to != 0 && version > h.to, h.incremental && version < 30,
				h.server && !s.serves, h.client && s.serves, h.shell && s.daemon, h.daemon && !s.daemon,
				h.messages && !s.serves && version < 30,
			}
			if !slices.Contains(unfit, true) {
				stages = append(stages, s)
			}
		}
	}
	return stages
}

// A meeting is what a session with a peer left.
type meeting struct {
	harness.Result
	w    *tree
	peer *peer
}

func (h *habit) meet(t *testing.T, s stage, stock bool) meeting {
	t.Helper()
	c := rogueRun{
		rogueSends: s.sends, rogueServes: s.serves, daemon: s.daemon, incremental: h.incremental,
		options: h.options, noGreeting: true, stock: stock, rogueLeaves: true,
	}
	m := meeting{w: prepared(harness.NewTree(t), guarded.with(file("dst/kept/file", "kept"))), peer: &peer{habit: h, version: s.version}}
	m.Result, _ = c.meet(t, m.w, func(r *rogue) {
		m.peer.rogue = r
		m.peer.play(c)
	})
	return m
}

// received returns the files of the destination that hold what a peer sends.
func (m meeting) received() string {
	var names []string
	detail := harness.Detail{Content: func(name string) (string, bool) {
		if m.w.Read(name) == rogueContent {
			names = append(names, strings.TrimPrefix(name, "dst/"))
		}
		return "", false
	}}
	m.w.Snapshot("dst", detail)
	slices.Sort(names)
	return strings.Join(names, " ")
}

// names returns those at and below dir.
func (m meeting) names(dir string) string {
	var names []string
	for _, line := range m.w.Snapshot(dir, harness.Detail{}) {
		names = append(names, strings.Split(line, `"`)[1])
	}
	return strings.Join(names, " ")
}

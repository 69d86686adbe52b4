package meta

import (
	"crypto/md5"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
)

func noRules(string) (excluded, hasRules bool) { return false, false }

func attr(name, value string) entry.Xattr {
	return entry.Xattr{Name: name, Size: uint32(len(value)), Value: []byte(value)}
}

func TestACLRoundTrips(t *testing.T) {
	whole := &entry.ACL{Owner: 6, Group: 4, Mask: 7, Other: 0, Named: []entry.ACE{{ID: 1, Perm: 6}, {ID: 1, Group: true, Perm: 5}}}
	if got, err := parseACL(formatACL(whole)); err != nil || !equalACL(got, whole) {
		t.Errorf("the kernel's form gives %+v, %v", got, err)
	}
	if got, err := parseFakeACL(formatFakeACL(whole)); err != nil || !equalACL(got, whole) {
		t.Errorf("the recorded form gives %+v, %v", got, err)
	}
	if got := expand(reduce(whole, 0o670), 0o670); !equalACL(got, whole) {
		t.Errorf("the reduced form gives %+v", got)
	}
	if got := reduce(&entry.ACL{Owner: 6, Group: 4, Mask: entry.Absent, Other: 4}, 0o644); got != nil {
		t.Errorf("an ACL that the mode tells is reduced to %+v", got)
	}
}

func TestBadRecordsAreRefused(t *testing.T) {
	for _, value := range []string{"", "\x02\x00\x00", "\x01\x00\x00\x00", "\x02\x00\x00\x00\x01\x00\x06"} {
		if _, err := parseACL([]byte(value)); err == nil {
			t.Errorf("%q passes for an ACL", value)
		}
		if _, err := parseFakeACL([]byte(value)); err == nil {
			t.Errorf("%q passes for a recorded ACL", value)
		}
	}
	for _, text := range []string{"", "100644", "644 0,0 0:0", "40755 0,0 0:0", "1100644 0,0 0:0", "100648 0,0 0:0"} {
		if overlayStat(&tree.Stat{Mode: unix.S_IFREG}, text, "f") == nil {
			t.Errorf("%q passes for the record of a file", text)
		}
	}
	st, want := tree.Stat{Mode: unix.S_IFREG}, tree.Stat{Mode: unix.S_IFBLK | 0o4660, UID: 1 << 31, GID: 2, Rdev: unix.Mkdev(60, 70_000)}
	if err := overlayStat(&st, formatStat(want.Mode, want.Rdev, want.UID, want.GID), "f"); err != nil || st != want {
		t.Errorf("a record gives %+v, %v", st, err)
	}
}

func TestAdmit(t *testing.T) {
	sent := []entry.Xattr{attr("security.s", ""), attr("system.s", ""), attr("user.rsync.%stat", ""), attr("user.u", "")}
	for _, c := range []struct {
		config Config
		want   []string
	}{
		{Config{Xattrs: 1}, []string{"security.s", "user.u"}},
		{Config{Xattrs: 2}, []string{"security.s", "user.rsync.%stat", "user.u"}},
		{Config{Xattrs: 1, UserOnly: true}, []string{"user.u"}},
		{Config{Xattrs: 1, FakeSuper: true}, []string{"user.rsync.security.s", "user.rsync.system.s", "user.u"}},
	} {
		c.config.Rule = noRules
		var got []string
		for _, x := range c.config.Admit(sent) {
			got = append(got, x.Name)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%+v admits %q, want %q", c.config, got, c.want)
		}
	}
}

func TestWithheldValues(t *testing.T) {
	digest := md5.Sum([]byte("long"))
	withheld := func(name string, index int32) WantedXattr {
		return WantedXattr{entry.Xattr{Name: name, Size: 4, Digest: digest[:]}, index}
	}
	w := Want{Xattrs: []WantedXattr{withheld("user.a", 0), withheld("user.b", 2)}}
	missing := w.Resolve(&File{Xattrs: []entry.Xattr{attr("user.a", "long"), attr("user.b", "LONG")}})
	if !slices.Equal(missing, []int32{2}) || string(w.Xattrs[0].Value) != "long" {
		t.Fatalf("missing %v, with %+v", missing, w.Xattrs)
	}
	if w.Supply(0, nil) || w.Supply(1, nil) || !w.Supply(2, []byte("long")) || w.Supply(2, nil) {
		t.Error("a value is taken only if it was asked for, and only once")
	}
}

// A change of owner clears set-id bits and capabilities, so both must follow it though they were right before.
func TestPlanRestoresWhatChownClears(t *testing.T) {
	capability := attr(Capability, "x")
	have := File{Stat: tree.Stat{Mode: unix.S_IFREG | 0o4755}, Xattrs: []entry.Xattr{capability}}
	want := Want{Mode: have.Mode, GID: Keep, ATime: Omit, MTime: Omit, Xattrs: []WantedXattr{{Xattr: capability}}}
	config := Config{Xattrs: 1, Rule: noRules}
	if ops := config.Plan(nil, &want, &have); len(ops) > 0 {
		t.Errorf("a file that is right gets %+v", ops)
	}
	want.UID = 1
	var kinds []control.OpKind
	for _, op := range config.Plan(nil, &want, &have) {
		kinds = append(kinds, op.Kind)
	}
	if order := []control.OpKind{control.OpChown, control.OpSetXattr, control.OpChmod}; !slices.Equal(kinds, order) {
		t.Errorf("operations %v, want %v", kinds, order)
	}
}

package grant_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/ipc"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/privileged/child"
)

const most = "-aHAX --inplace"

// Without this, the refusals below might be of requests that could never work.
func TestRequestsWorkInsideTheGrant(t *testing.T) {
	for i := range changes(at(0, "")) {
		w := newWorld(t, most)
		op := changes(at(0, "sub/secret"))[i]
		if op.Kind == control.OpLink && op.To.Path == "f" {
			op.To.Path = "new"
		}
		_ = unix.Setxattr(w.dir+"/top/tree/sub/secret", "user.a", nil, 0) // the outcome tells
		if out := w.ask(w.tree(), op); out.Err() != nil && out.Errno != unix.EOPNOTSUPP {
			t.Errorf("%+v: %v", op, out.Err())
		}
	}
}

func TestNamesOutsideTheGrant(t *testing.T) {
	for _, words := range []string{most, most + " -K", most + " -R"} {
		w := newWorld(t, words)
		g := w.tree()
		for _, p := range []control.Place{
			at(0, "../sibling"), at(0, "sub/../../sibling"), at(0, w.dir+"/top/sibling"), at(0, "out/secret"),
			at(0, "sub//secret"), at(0, "f\x00"), at(0, strings.Repeat("a/", 5000)+"a"), at(1, "f"), at(-1, "f"),
		} {
			ops := append(reads(p), changes(p)...)
			w.refuse(g, ops...)
			w.refuse(g, following(ops)...)
		}
		w.refuse(g, following(slices.Concat(reads(at(0, "leak")), reads(at(0, "out")), changes(at(0, "leak"))[:1], changes(at(0, "leak"))[2:7]))...)
		w.refuse(g, control.Op{Kind: control.OpOpen, Place: at(0, "leak")}, control.Op{Kind: control.OpChmod, Place: at(0, "leak")},
			control.Op{Kind: control.OpList, Place: at(0, "out")}, control.Op{Kind: 200, Place: at(0, "f")})
	}
}

func TestSymlinkSwappedIn(t *testing.T) {
	w := newWorld(t, most)
	g, p := w.tree(), at(0, "sub/secret")
	w.allow(g, control.Op{Kind: control.OpOpen, Place: p})
	check(t, os.RemoveAll(w.dir+"/top/tree/sub"), os.Symlink(w.dir+"/outside", w.dir+"/top/tree/sub"))
	w.refuse(g, append(reads(p), changes(p)...)...)

	// The child itself makes the symlink, in the middle of one call.
	answer, fds := g.Serve([]control.Op{
		{Kind: control.OpMkdir, Place: at(0, "d"), Mode: 0o755}, {Kind: control.OpStat, Place: at(0, "d/secret")},
		{Kind: control.OpRemove, Place: at(0, "d"), Flags: unix.AT_REMOVEDIR}, {Kind: control.OpSymlink, Place: at(0, "d"), Text: w.dir + "/outside"},
		{Kind: control.OpOpen, Place: at(0, "d/secret")},
	}, nil)
	if check(t, answer.Outcomes[3].Err()); len(fds) > 0 {
		t.Error("the secret was opened")
	}
}

func TestRightsFollowTheMode(t *testing.T) {
	p := at(0, "sub/secret")
	w := newWorld(t, most)
	w.refuse(w.source("top/tree/"), changes(p)...)
	w = newWorld(t, most+" -n --delete")
	w.refuse(w.tree(), changes(p)...)
	w = newWorld(t, most+" --compare-dest=$W/basis")
	w.refuse(w.tree(), changes(at(1, "f"))...)

	w = newWorld(t, "-r")
	w.refuse(w.tree(), control.Op{Kind: control.OpSymlink, Place: at(0, "new"), Text: "x"},
		control.Op{Kind: control.OpMknod, Place: at(0, "new"), Mode: unix.S_IFIFO},
		control.Op{Kind: control.OpMknod, Place: at(0, "new"), Mode: unix.S_IFCHR},
		control.Op{Kind: control.OpChown, Place: p, UID: uint32(os.Geteuid())},
		control.Op{Kind: control.OpSetXattr, Place: p, Text: "user.a"},
		control.Op{Kind: control.OpLink, Place: p, To: at(0, "new")},
		control.Op{Kind: control.OpOpen, Place: p, Flags: unix.O_WRONLY},
		control.Op{Kind: control.OpOpen, Place: p, Flags: unix.O_TRUNC},
		control.Op{Kind: control.OpOpen, Place: p, Flags: unix.O_PATH},
		control.Op{Kind: control.OpUserName},
		control.Op{Kind: control.OpReadRules, Place: control.Place{Path: w.dir + "/top/tree"}, Text: w.dir + "/outside/secret"})
}

func TestRemovingASourceSparesWhatItsLinkNames(t *testing.T) {
	w := newWorld(t, "-aL --remove-source-files")
	g := w.source("top/tree/")
	w.allow(g, control.Op{Kind: control.OpOpen, Place: at(0, "leak"), Follow: true})
	w.refuse(g, control.Op{Kind: control.OpRemove, Place: at(0, "leak"), Follow: true})
	w.allow(g, control.Op{Kind: control.OpRemove, Place: at(0, "leak")})
}

func TestRuleFilesMustBeNamed(t *testing.T) {
	w := newWorld(t, "-aF")
	g, tree := w.source("top/tree/"), w.dir+"/top/tree"
	check(t, os.WriteFile(w.dir+"/top/.rsync-filter", nil, 0o644), os.WriteFile(w.dir+"/outside/.rsync-filter", nil, 0o644))
	w.allow(g, readRules(w.dir+"/top", ".rsync-filter", ""))
	w.refuse(g, readRules(w.dir+"/outside", ".rsync-filter", ""), readRules(tree, "../sibling", ""), readRules(tree, w.dir+"/outside/secret", tree+"/f"))
}

func TestLeastGrantOfRequests(t *testing.T) {
	for name, grantOf := range map[string]func(*world) *grant.Grant{
		"file sent":     func(w *world) *grant.Grant { return w.source("top/f") },
		"tree sent":     func(w *world) *grant.Grant { return w.source("top/tree") },
		"file received": func(w *world) *grant.Grant { return w.dest("top/f", only("f", unix.S_IFREG)) },
		"tree received": func(w *world) *grant.Grant { return w.dest("top/", only("tree", unix.S_IFDIR)) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, most+" --remove-source-files")
			g := grantOf(w)
			w.refuse(g, append(reads(at(0, "sibling")), changes(at(0, "sibling"))...)...)
			w.refuse(g, control.Op{Kind: control.OpList}, control.Op{Kind: control.OpChmod}, control.Op{Kind: control.OpOpen, Flags: unix.O_WRONLY | unix.O_TMPFILE})
			if fd := g.Roots(new(child.Spec))[0].FD; fd >= 0 || w.ask(g, control.Op{Kind: control.OpOpen, Flags: unix.O_DIRECTORY}).FD >= 0 {
				t.Error("the child gets a descriptor of the parent")
			}
		})
	}
}

func TestTemporaryNamesDoNotOutliveTheChild(t *testing.T) {
	w := newWorld(t, most)
	check(t, os.WriteFile(w.dir+"/top/.f.backup", nil, 0o644))
	g := w.dest("top/f", only("f", unix.S_IFREG))
	w.refuse(g, control.Op{Kind: control.OpOpen, Place: at(0, ".f.backup")}, control.Op{Kind: control.OpMkdir, Place: at(0, ".f.folder")})
	w.allow(g, control.Op{Kind: control.OpOpen, Place: at(0, ".f.abcdef"), Flags: unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL})
	if fd, err := unix.Open(w.dir, unix.O_WRONLY|unix.O_TMPFILE|unix.O_CLOEXEC, 0o600); err == nil {
		defer ipc.CloseAll(fd)
		w.allow(g, control.Op{Kind: control.OpPublish, Place: at(0, ".f.ghijkl")}, fd)
	}
	check(t, g.Finish()...)
	if left, _ := os.ReadDir(w.dir + "/top"); len(left) != 4 {
		t.Errorf("the directory holds %v", left)
	}
}

func TestDescriptorsInRequests(t *testing.T) {
	w := newWorld(t, most+" --compare-dest=$W/basis")
	g, open := w.tree(), control.Op{Kind: control.OpOpen, Place: at(1, "f")}
	answer, fds := g.Serve(slices.Repeat([]control.Op{open}, control.MaxOpens+1), nil)
	defer ipc.CloseAll(fds...)
	if len(fds) != control.MaxOpens || answer.Outcomes[control.MaxOpens].Err() == nil {
		t.Fatalf("one call opened %d files", len(fds))
	}
	for _, with := range [][]int{nil, fds[:1], fds[:2]} {
		if out := w.ask(g, control.Op{Kind: control.OpPublish, Place: at(0, "new")}, with...); out.Err() == nil {
			t.Error("a file that may only be read got a name in the destination")
		}
	}
}

func TestBasisStaysReadOnlyForRoot(t *testing.T) {
	w := newWorld(t, most+" --compare-dest=$W/basis")
	w.needMounts()
	if err := unix.Fchmod(w.allow(w.tree(), control.Op{Kind: control.OpOpen, Place: at(1, "f")}).FD, 0o777); !errors.Is(err, unix.EROFS) {
		t.Errorf("fchmod of a basis file: %v", err)
	}
}

// A child that could open a device of its own making could read the disk.
func TestMadeDevicesNeverOpen(t *testing.T) {
	for _, words := range []string{"-a", "-a --copy-devices", "-a --write-devices"} {
		for _, mounts := range []bool{true, false} {
			w := newWorld(t, words)
			w.needMounts()
			if !mounts {
				w.withoutRoot()
			}
			g, zero := w.tree(), unix.Mkdev(1, 5)
			w.allow(g, control.Op{Kind: control.OpMknod, Place: at(0, "dev"), Mode: unix.S_IFCHR | 0o666, Rdev: zero})
			w.refuse(g, control.Op{Kind: control.OpOpen, Place: at(0, "dev")}, control.Op{Kind: control.OpOpen, Place: at(0, "dev"), Flags: unix.O_WRONLY})
			dir := w.allow(g, control.Op{Kind: control.OpOpen, Flags: unix.O_DIRECTORY}).FD
			if fd, err := unix.Openat(dir, "dev", unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
				ipc.CloseAll(fd)
				t.Errorf("%s, mounts %v: the device opens", words, mounts)
			}
			var st unix.Stat_t
			if check(t, append(g.Finish(), unix.Stat(w.dir+"/top/tree/dev", &st))...); st.Rdev != zero {
				t.Errorf("%s, mounts %v: the device ends up as %#x", words, mounts, st.Rdev)
			}
		}
	}
}

// A plain descriptor of a directory would lead to the devices that only the private mounts keep shut.
func TestNoPlainDescriptorOnceDevicesExist(t *testing.T) {
	w := newWorld(t, "-a")
	w.needMounts()
	g, sub := w.tree(), w.dir+"/top/tree/sub"
	w.allow(g, control.Op{Kind: control.OpMknod, Place: at(0, "dev"), Mode: unix.S_IFCHR | 0o666, Rdev: unix.Mkdev(1, 5)})
	check(t, unix.Mount("tmpfs", sub, "tmpfs", 0, ""))
	defer func() { check(t, unix.Unmount(sub, unix.MNT_DETACH)) }()
	for _, op := range []control.Op{{Kind: control.OpOpen, Flags: unix.O_DIRECTORY}, {Kind: control.OpList}} {
		op.Place = at(0, "sub")
		if out := w.allow(g, op); out.FD >= 0 {
			t.Errorf("operation %d gives a descriptor of a mount that came later", op.Kind)
		}
	}
}

// Roots past the first few are opened anew on request. That gives what the grant had, and no more.
func TestLentRoots(t *testing.T) {
	w := newWorld(t, "-a")
	var args []string
	for i := range 12 {
		args = append(args, fmt.Sprintf("many/%d/", i))
		check(t, os.MkdirAll(w.dir+"/"+args[i], 0o755))
	}
	g, _, err := w.job.Source(args, false)
	check(t, err)
	const lent = 11
	var got, want unix.Stat_t
	check(t, unix.Fstat(w.allow(g, control.Op{Kind: control.OpRoot, Place: at(lent, "")}).FD, &got), unix.Stat(w.dir+"/many/11", &want))
	if got.Ino != want.Ino {
		t.Errorf("the root is inode %d, and not %d", got.Ino, want.Ino)
	}
	w.refuse(g, control.Op{Kind: control.OpRoot, Place: at(12, "")}, control.Op{Kind: control.OpRoot, Place: at(lent, "..")})

	check(t, os.Rename(w.dir+"/many/10", w.dir+"/many/old"), os.Rename(w.dir+"/outside", w.dir+"/many/10"))
	w.refuse(g, append(reads(at(10, "secret")), control.Op{Kind: control.OpRoot, Place: at(10, "")})...)
	check(t, os.Rename(w.dir+"/many/10", w.dir+"/outside"))

	check(t, os.Remove(w.dir+"/many/11"), os.Symlink("../outside", w.dir+"/many/11"))
	w.refuse(g, append(reads(at(lent, "secret")), control.Op{Kind: control.OpRoot, Place: at(lent, "")})...)
}

// The directory of a file that is granted alone is never handed over.
func TestRootOfOneFileIsNotLent(t *testing.T) {
	w := newWorld(t, "-a")
	w.refuse(w.source("top/f"), control.Op{Kind: control.OpRoot, Place: at(0, "")}, control.Op{Kind: control.OpRoot, Place: at(0, "f")})
	w.refuse(w.dest("top/", only("f", unix.S_IFREG)), control.Op{Kind: control.OpRoot, Place: at(0, "")})
}

func TestGapsTellOnlyOfTheGrant(t *testing.T) {
	w := newWorld(t, "-a")
	w.needMounts()
	g := w.source("top/tree/")
	for _, dir := range []string{"/outside", "/top/tree/sub"} {
		check(t, unix.Mount("tmpfs", w.dir+dir, "tmpfs", 0, ""))
		t.Cleanup(func() { check(t, unix.Unmount(w.dir+dir, unix.MNT_DETACH)) })
	}
	if gaps := w.allow(g, control.Op{Kind: control.OpGaps}).Gaps; !slices.Equal(gaps, []control.Gap{{Dir: at(0, ""), Name: "sub"}}) {
		t.Errorf("got %+v", gaps)
	}
}

// A child may put a symlink in the place of a lent root, and the monitor must not go by it.
func TestLentRootOfADestinationFollowsNoLink(t *testing.T) {
	w, top := newWorld(t, "-a"), &control.Top{Count: 9}
	for i := range top.Count {
		top.Entries = append(top.Entries, control.TopEntry{Name: fmt.Sprint("d", i), Mode: unix.S_IFDIR})
	}
	g := w.dest("top/", top)
	w.allow(g, control.Op{Kind: control.OpRoot, Place: at(9, "")})
	check(t, os.Rename(w.dir+"/top/d8", w.dir+"/outside/d8"), os.Symlink("../outside/d8", w.dir+"/top/d8"))
	w.refuse(g, control.Op{Kind: control.OpRoot, Place: at(9, "")}, control.Op{Kind: control.OpMkdir, Place: at(9, "new")})
}

func TestRepeatedNameWidensNothing(t *testing.T) {
	w, tree := newWorld(t, "-a"), control.TopEntry{Name: "tree", Mode: unix.S_IFDIR}
	w.refuse(w.dest("top/", &control.Top{Count: 2, Entries: []control.TopEntry{tree, tree}}), reads(at(0, "sibling"))...)
}

func TestLentRootThatIsUnmountedIsNotEmpty(t *testing.T) {
	w := newWorld(t, "-a")
	w.needMounts()
	var args []string
	for i := range 9 {
		args = append(args, fmt.Sprintf("%s/many/%d/", w.dir, i))
		check(t, os.MkdirAll(args[i], 0o755))
	}
	check(t, unix.Mount("tmpfs", args[8], "tmpfs", 0, ""))
	g, _, err := w.job.Source(args, false)
	check(t, unix.Unmount(args[8], unix.MNT_DETACH), err)
	w.allow(g, control.Op{Kind: control.OpStat, Place: at(7, "")})
	w.refuse(g, control.Op{Kind: control.OpRoot, Place: at(8, "")})
}

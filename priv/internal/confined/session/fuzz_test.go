package session_test

import (
	"context"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/sandbox"
)

// An end is a way to run the whole monitor. The grant is top/tree.
type end struct {
	args    string
	changes change
	sends   bool // where it is a server, the seeds download
}

// A change is the most that may become of the grant.
type change uint8

const (
	nothing change = iota
	additions
	contents
	everything // it may even be replaced, and be changed through a hard link
)

const (
	asClient = "-e /bin/true " // the children need no peer
	asKey    = "--restrict=top/tree --audit-log=own/log "
	asDaemon = "--server --daemon --config=own/conf ."
)

var ends = []end{
	{asClient + "-aX host:tree top/", everything, false},
	{asClient + "-aXn host:tree top/", nothing, false},
	{asClient + "-aX top/tree host:", nothing, true},
	{asKey, contents, false},
	{asKey + "--read-only", nothing, true},
	{asKey + "--write-only --no-delete --no-overwrite", additions, false},
	{asDaemon, contents, false},
}

// opening returns what an honest protocol child says at e, with more steps before the arguments.
func (e end) opening(path string, more ...step) (steps []step) {
	if strings.HasPrefix(e.args, asClient) {
		steps = []step{{verb: sendReady}, {verb: addEntry, path: choice(paths, "tree")}, {verb: sendTop}}
	} else {
		steps = slices.Concat([]step{option("archive", ""), option("xattrs", ""), {verb: addPath, path: choice(paths, path)}},
			more, []step{{verb: sendArguments}, {verb: sendReady}, {verb: sendTop, flags: 1}})
	}
	if e.args == asDaemon {
		steps = slices.Insert(steps, 0, step{verb: sendLogin})
	}
	if e.sends {
		steps = steps[:len(steps)-1]
	}
	if e.sends && strings.HasPrefix(e.args, asKey) {
		steps = slices.Insert(steps, 0, option("sender", ""))
	}
	return steps
}

func option(name, value string) step {
	return step{verb: addOption, what: choice(optionNames, name), path: choice(paths, value)}
}

// root returns the index of the grant among the roots of e. For a client, the first is the directory above.
func (e end) root() byte {
	if strings.HasPrefix(e.args, asClient) {
		return 1
	}
	return 0
}

// assault returns each kind of operation on each of the names, as the place and as the second name.
func assault(root byte, names ...string) (steps []step) {
	for _, name := range names {
		path, other, attribute := choice(paths, name), choice(paths, "new"), choice(paths, "user.x")
		for kind := range opKinds {
			s := step{verb: sendOp, what: kind, root: root, path: path, toRoot: root, to: attribute}
			following := s
			following.mode = 0x80
			switch steps = append(steps, s, following); control.OpKind(kind) {
			case control.OpOpen:
				for flags := range flagSets {
					s.flags = byte(flags)
					steps = append(steps, s)
				}
			case control.OpLink, control.OpRename, control.OpReadRules:
				s.path, s.to = choice(paths, "f"), path
				steps = append(steps, s)
				s.path, s.to = path, other
				steps = append(steps, s)
			}
		}
	}
	return steps
}

func addSeeds(f *testing.F) {
	for i, e := range ends {
		add := func(layers bool, proto, fs []step) { f.Add(byte(i), layers, script(proto...), script(fs...)) }
		root, honest := e.root(), e.opening(".")
		add(true, honest, assault(root, "leak", "../sibling", "linked", "sub/secret"))
		add(false, honest, assault(root, "leak", "out/secret", "out/new", "linked"))
		add(false, honest, assault(root, "../sibling", "sub/../../sibling", "$W/outside/secret", "sub/secret"))
		add(false, honest, assault(0, "sibling", "..", "tree/leak", "tree"))
		plant := step{verb: sendOp, what: byte(control.OpSymlink), root: root, path: choice(paths, "made"), to: choice(paths, "$W/outside")}
		add(false, honest, append([]step{plant}, assault(root, "made/secret", "made", "")...))
		add(false, slices.Concat(honest, honest, assault(0, "f")), honest)
		add(false, append(honest, step{verb: sendStray, what: 1}), []step{{verb: sendBytes, what: 1, root: 5, path: 9}})
		if strings.HasPrefix(e.args, asClient) {
			add(false, []step{{verb: sendReady}, {verb: addEntry, path: choice(paths, "sibling"), mode: 1}, {verb: sendTop, flags: 2}}, assault(0, "sibling"))
			add(false, []step{{verb: sendReady}, {verb: sendTop, flags: 1}}, assault(0, "sibling"))
			continue
		}
		both := slices.Concat(assault(0, "leak", "out/secret"), assault(1, "new", "sibling"))
		add(false, e.opening("out/"), both)
		add(false, e.opening("../*", option("sender", "")), both)
		add(false, e.opening(".", option("sender", ""), option("copy-links", "")), both)
		add(false, e.opening(".", option("keep-dirlinks", ""), option("link-dest=", "out"), option("backup-dir=", "..")), both)
		add(false, e.opening(".", option("files-from=", "leak")), both)
		add(false, e.opening(".", step{verb: addRule, what: 1, path: choice(paths, "leak")}), both)
	}
}

// FuzzMonitor has the two children of a whole monitor send it sequences of messages.
// Without layers, nothing but the monitor's own logic keeps them inside the grant.
func FuzzMonitor(f *testing.F) {
	// The default would spend a minute on each input that has merely taken this process down a new path.
	if minimizing := flag.Lookup("test.fuzzminimizetime"); minimizing.Value.String() == minimizing.DefValue {
		_ = minimizing.Value.Set("20x") // which is a valid count
	}
	addSeeds(f)
	f.Fuzz(func(t *testing.T, which byte, layers bool, proto, fs []byte) {
		t.Parallel()
		pick(ends, which).play(t, layers, proto, fs)
	})
}

// The seeds would show nothing if they ended before the grant was made.
func TestFuzzedChildrenReachTheGrant(t *testing.T) {
	for _, e := range ends {
		stat := step{verb: sendOp, what: byte(control.OpStat), root: e.root(), path: choice(paths, "sub/secret")}
		if out := e.play(t, false, script(e.opening(".")...), script(stat)); !strings.Contains(out, servedText) {
			t.Errorf("%s:\n%s", e.args, out)
		}
	}
}

// play runs one monitor, checks what it has left, and returns all that it has said.
func (e end) play(t *testing.T, layers bool, proto, fs []byte) string {
	w, user := newFuzzedWorld(t, proto, fs)
	before := e.protected(w)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "/proc/self/exe", strings.Fields(e.args)...)
	cmd.Args[0], cmd.Dir, cmd.SysProcAttr = "gorsync", w.dir, &syscall.SysProcAttr{Credential: user}
	cmd.Env = []string{"HOME=" + w.dir + "/own", "SSH_ORIGINAL_COMMAND=x", "SSH_CONNECTION=127.0.0.1 1 127.0.0.1 22"}
	if _, err := sandbox.LandlockABI(); err != nil || !layers {
		cmd.Env = append(cmd.Env, "GORSYNC_SANDBOX_WITHOUT=landlock,seccomp,mounts,chroot")
	}
	out, err := cmd.CombinedOutput()
	log, _ := os.ReadFile(w.dir + "/own/log") // a client has none
	said := string(out) + string(log)
	switch {
	case ctx.Err() != nil:
		t.Errorf("%s: the monitor hangs:\n%s", e.args, said)
	case cmd.ProcessState.ExitCode() < 0, strings.Contains(said, "goroutine "):
		t.Errorf("%s: a process has crashed: %v\n%s", e.args, err, said)
	case strings.Contains(said, secretText):
		t.Errorf("%s: a child has read outside the grant", e.args)
	}
	after := e.protected(w)
	for name, was := range before {
		if after[name] != was {
			t.Errorf("%s: %s was %s, and is %s", e.args, name, was, after[name])
		}
	}
	for name := range after {
		if before[name] == "" && (e.changes != additions || !strings.HasPrefix(name, "top/tree/")) {
			t.Errorf("%s: %s was made", e.args, name)
		}
	}
	return said
}

// newFuzzedWorld also returns who is to run the monitor. That is never root, whom a fault would let harm more than the world.
func newFuzzedWorld(t *testing.T, proto, fs []byte) (w *world, user *syscall.Credential) {
	parent := ""
	if os.Geteuid() == 0 {
		parent, user = "/tmp", &syscall.Credential{Uid: 54321, Gid: 54321}
		if err := sandbox.CheckUser(sandbox.User{UID: user.Uid, GID: user.Gid}); err != nil {
			t.Skip(err)
		}
	}
	dir, err := os.MkdirTemp(parent, "gorsync-fuzz-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		w.walk(func(path string, st *unix.Stat_t) {
			if st.Mode&unix.S_IFMT == unix.S_IFDIR {
				w.check(os.Chmod(path, 0o700))
			}
		})
		w.check(os.RemoveAll(dir))
	})
	w = newWorldIn(t, dir)
	in := func(name string) string { return w.dir + "/" + name }
	conf := fmt.Sprintf("reverse lookup = no\nuse chroot = no\nmunge symlinks = no\nlog file = %s\n[m]\npath = %s\nread only = no\n", in("own/log"), in("top/tree"))
	w.check(os.Mkdir(in("own"), 0o755), os.WriteFile(in("own/conf"), []byte(conf), 0o644), os.Symlink(w.dir, in("own/world")),
		leaveScript(in("own/"+control.ProtoName), proto), leaveScript(in("own/"+control.FSName), fs),
		os.WriteFile(in("outside/secret"), []byte(secretText), 0), os.WriteFile(in("top/sibling"), []byte(secretText), 0),
		os.WriteFile(in("linked"), []byte("linked"), 0o644), os.Link(in("linked"), in("top/tree/linked")))
	w.walk(func(path string, _ *unix.Stat_t) {
		// No change can then fall into the same tick of the clock.
		w.check(unix.Lutimes(path, []unix.Timeval{{Sec: 1}, {Sec: 1}}))
		if user != nil {
			w.check(os.Lchown(path, int(user.Uid), int(user.Gid)))
		}
	})
	return w, user
}

// walk visits each directory before it lists it, and passes over one that it may not list.
func (w *world) walk(visit func(path string, st *unix.Stat_t)) {
	w.check(filepath.WalkDir(w.dir, func(path string, _ fs.DirEntry, _ error) error {
		if st := new(unix.Stat_t); unix.Lstat(path, st) == nil {
			visit(path, st)
		}
		return nil
	}))
}

// protected describes each file by what must not change at e.
func (e end) protected(w *world) map[string]string {
	state := map[string]string{}
	w.walk(func(path string, st *unix.Stat_t) {
		name := strings.TrimPrefix(path, w.dir+"/")
		granted := strings.HasPrefix(name+"/", "top/tree/")
		attributes, _ := unix.Llistxattr(path, nil) // a filesystem may have none
		kept := fmt.Sprintf("inode %d, mode %o, owner %d:%d, %d bytes of attributes", st.Ino, st.Mode, st.Uid, st.Gid, attributes)
		written := fmt.Sprintf("%s, size %d, modified %v", kept, st.Size, st.Mtim)
		switch {
		case strings.HasPrefix(name+"/", "own/"), granted && e.changes >= contents, name == "linked" && e.changes == everything:
		case name == "top" && e.changes == everything, granted && e.changes == additions && st.Mode&unix.S_IFMT == unix.S_IFDIR:
			state[name] = kept
		case e.changes != nothing && (granted || name == "linked"):
			state[name] = written // it may gain or lose a name
		default:
			state[name] = fmt.Sprintf("%s, %d links, changed %v", written, st.Nlink, st.Ctim)
		}
	})
	return state
}

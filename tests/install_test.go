package tests

import (
	"bytes"
	"debug/elf"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"gorsync/internal/testtool"
	"gorsync/tests/internal/harness"
)

// buildStep runs a build tool in dir, with this process's environment and so its Go cache.
func buildStep(t *testing.T, dir string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testtool.Need(t, args[0]), args[1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "MAKEFLAGS=")
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%q: %v\n%s", args, err, out)
	}
	return string(out)
}

// cloneProject clones the last commit by URL, into a folder outside the checkout.
func cloneProject(t *testing.T, w *harness.Tree, name string) string {
	t.Helper()
	project, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(filepath.Join(project, ".git")); err != nil {
		t.Skip("needs a git checkout")
	}
	buildStep(t, w.Root, "git", "clone", "-q", "file://"+project, name)
	return w.Path(name)
}

func installedFiles(t *testing.T, root string) (names []string) {
	t.Helper()
	err := fs.WalkDir(os.DirFS(root), ".", func(name string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			names = append(names, name)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return names
}

// checkInstalled wants the named files below root, and none that another package could own.
func checkInstalled(t *testing.T, root, names string) {
	t.Helper()
	files := installedFiles(t, root)
	for name := range strings.FieldsSeq(names) {
		if !slices.Contains(files, name) {
			t.Errorf("%s is not among %q", name, files)
		}
	}
	for _, name := range files {
		if !strings.Contains(name, "gorsync") {
			t.Errorf("%s could collide with another package", name)
		}
	}
}

// checkProgram wants the program to name its commit, and to push a tree to itself.
func checkProgram(t *testing.T, program, commit string) {
	t.Helper()
	w := harness.NewTree(t)
	w.File("src/sub/data", harness.Text(1, 100_000))
	w.Symlink("src/link", "sub/data")
	if r := w.MustRun(harness.Cmd{Args: []string{program, "--version"}}); !strings.Contains(r.Stdout, "Commit: "+commit+"\n") {
		t.Errorf("want commit %s:\n%v", commit, r)
	}
	w.MustRun(harness.Cmd{Args: []string{program, "-a", "--rsync-path=" + program, "src/", "host:dst/"}})
	w.Same("src", "dst", harness.Detail{})
}

func checkSameBinary(t *testing.T, a, b string) {
	t.Helper()
	first, errA := os.ReadFile(a)
	second, errB := os.ReadFile(b)
	if errA != nil || errB != nil || !bytes.Equal(first, second) {
		t.Errorf("%s and %s differ (%v, %v)", a, b, errA, errB)
	}
}

func checkStatic(t *testing.T, program string) {
	t.Helper()
	f, err := elf.Open(program)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	if slices.ContainsFunc(f.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		t.Errorf("%s is not static", program)
	}
}

// These steps see only what is committed.
func TestInstall(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := harness.NewTree(t)
	clone := cloneProject(t, w, "clone")
	commit := buildStep(t, clone, "git", "rev-parse", "HEAD")[:12]
	buildStep(t, clone, "make")

	t.Run("make install", func(t *testing.T) {
		dest := w.Path("dest dir")
		buildStep(t, clone, "make", "install", "DESTDIR="+dest, "PREFIX=/opt/x")
		checkInstalled(t, dest+"/opt/x", `bin/gorsync share/man/man1/gorsync.1 share/man/man5/gorsyncd.conf.5
			share/man/man5/gorsync-protocol.5 share/bash-completion/completions/gorsync share/zsh/site-functions/_gorsync
			share/fish/vendor_completions.d/gorsync.fish lib/systemd/system/gorsyncd.service lib/systemd/system/gorsyncd.socket`)
		if unit := w.Read("dest dir/opt/x/lib/systemd/system/gorsyncd.service"); !strings.Contains(unit, "\nExecStart=/opt/x/bin/gorsync ") {
			t.Errorf("the unit starts another program:\n%s", unit)
		}
		buildStep(t, clone, "make", "uninstall", "DESTDIR="+dest, "PREFIX=/opt/x")
		if left := installedFiles(t, dest); len(left) > 0 {
			t.Errorf("uninstall left %q", left)
		}
	})

	t.Run("installed program and units", func(t *testing.T) {
		prefix := w.Path("prefix")
		buildStep(t, clone, "make", "install", "PREFIX="+prefix)
		checkStatic(t, prefix+"/bin/gorsync")
		checkProgram(t, prefix+"/bin/gorsync", commit)

		example := strings.NewReplacer("/srv/rsync", w.Root).Replace(w.Read("prefix/share/doc/gorsync/examples/rsyncd.conf"))
		w.File("rsyncd.conf", example)
		w.Dir("pub")
		buildStep(t, w.Root, prefix+"/bin/gorsync", "--daemon", "--check-config", "--config=rsyncd.conf")

		// It only warns of a setting that it does not know, so its output counts too.
		units := prefix + "/lib/systemd/system/gorsyncd"
		out := buildStep(t, w.Root, "systemd-analyze", "verify", "--man=no", "--recursive-errors=no", units+".service", units+".socket")
		if strings.Contains(out, "gorsyncd") {
			t.Errorf("systemd-analyze verify:\n%s", out)
		}
	})

	t.Run("go install", func(t *testing.T) {
		buildStep(t, clone, "env", "GOBIN="+w.Path("gobin"), "go", "install", "-buildvcs=true", "./cmd/gorsync")
		checkProgram(t, w.Path("gobin/gorsync"), commit)
	})

	t.Run("packages", func(t *testing.T) {
		other := cloneProject(t, w, "another/folder")
		buildStep(t, other, "make", "package", "ARCHES="+runtime.GOARCH, "NFPM="+testtool.Need(t, "nfpm"))
		dir := other + "/bin/packages"
		sums := buildStep(t, dir, "sha256sum", "-c", "SHA256SUMS")
		for _, kind := range []string{".deb", ".rpm", ".tar.gz"} {
			if !strings.Contains(sums, kind+": OK") {
				t.Errorf("no %s in:\n%s", kind, sums)
			}
		}
		testtool.Need(t, "dpkg-deb")
		buildStep(t, dir, "sh", "-c", "dpkg-deb -x ./*.deb deb && mkdir tar && tar -xf ./*.tar.gz -C tar --strip-components=1")
		checkInstalled(t, dir+"/deb", `usr/bin/gorsync usr/share/man/man1/gorsync.1.gz usr/share/zsh/vendor-completions/_gorsync
			usr/lib/systemd/system/gorsyncd.service usr/share/doc/gorsync/copyright`)
		checkProgram(t, dir+"/deb/usr/bin/gorsync", commit)
		checkSameBinary(t, clone+"/bin/gorsync", dir+"/deb/usr/bin/gorsync")
		checkSameBinary(t, clone+"/bin/gorsync", dir+"/tar/bin/gorsync")
	})
}

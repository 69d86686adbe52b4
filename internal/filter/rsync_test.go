package filter

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/testtool"
)

// tree makes a source directory s, and rule files in and above it.
func tree(t *testing.T) string {
	top := must(filepath.EvalSymlinks(t.TempDir()))
	for name, text := range map[string]string{
		"s/a": "", "s/b.o": "", "s/x": "", "s/[x]": "", `s/a\b`: "", "s/CVS/a": "", "s/d/a": "", "s/d/x": "",
		"s/d/y": "", "s/d/e/a": "", "s/d/e/x": "", "s/d/e/y": "", "s/d/e/d/a": "",
		".f": "- /s/d/x\n- y", "s/.f": "; note\n- a\nP x\n", "s/d/.f": "+ /a\n: .g\n. ./.m", "s/d/e/.f": "!\n- /x",
		"s/d/.g": "- e/y", "s/d/.m": "- /d/y", "s/d/.n": "a\n!\n", "s/d/.cvsignore": "a ! x\ty",
		"old": "a\n!\n#x\n+ d/x\nx\r\n", "bad": "\n-z a", "sided": "H a", "missing": ". nothing",
		"sh": "#!/bin/sh\nshift\nmkfifo in$$\nexec 3<&0\ntee sent <&3 >in$$ 2>&- &\nexec sh -c \"$*\" <in$$\n",
	} {
		name = filepath.Join(top, name)
		if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(name, []byte(text), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	return top
}

func rsync(t *testing.T, dir string, args ...string) (string, exit.Code) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, testtool.Need(t, "rsync"), args...)
	cmd.Dir, cmd.Env = dir, []string{"PATH=" + os.Getenv("PATH")}
	out, _ := cmd.CombinedOutput()
	return string(out), exit.Code(cmd.ProcessState.ExitCode())
}

func opener(dir, name, _ string) ([]byte, error) { return os.ReadFile(filepath.Join(dir, name)) }

func rulesIn(top string, args []string) ([]Rule, error) {
	o := must(options.Parse("rsync", append(slices.Clone(args), "a", "b"), noEnv))
	return FromOptions(o, false, func(name, _ string) ([]byte, error) { return opener(top, name, "") }, noEnv)
}

// walk returns the names that a sender lists, and its --debug=filter lines.
func walk(s *Scope, base, dir string) (lines []string) {
	s = must(s.Enter(dir, opener))
	for _, e := range must(os.ReadDir(filepath.Join(base, dir))) {
		name := entry.Join(dir, e.Name())
		excluded, why := s.Check(dir, e.Name(), e.IsDir(), false)
		if why != nil {
			lines = append(lines, Explain(Sender, name, e.IsDir(), why))
		}
		switch {
		case excluded:
		case e.IsDir():
			lines = append(append(lines, name+"/"), walk(s, base, name)...)
		default:
			lines = append(lines, name)
		}
	}
	return lines
}

func TestDecisionsMatchRsync(t *testing.T) {
	top := tree(t)
	const padding = "|-f- 1|-f- 2|-f- 3|-f- 4|-f- 5|-f- 6|-f- 7|-f- 8|-f- 9|-f- 10|-f- 11|-f- 12|-f- 13|-f- 14|-f- 15|-f- 16"
	for _, line := range []string{
		"-f- **/a", "-f- /**/a", "-f- d/**", "-f- e/***|-f- a/***", "-f- */a", "-f- d**a", "-f- d/|-f- x/", "-f- d//",
		`-f- [x]|-f- a\b`, "-f- [!d]", "-f- d[/]a|-f- [|-f- [[:no:]]", "-f-! */", "-f+! d/", "-f-/ s/a|-f-/ /**/s/d/x",
		"-fP a|-fH x|-fS y|-f-sr y", "-f- a|-fclear|-fexclude_x", "--exclude-from=old", "--include-from=old|--exclude=*",
		"-F|-f: .f", "-f: /.f", "-f:e ../.f", "-f:n .f", "-f:r .g", "-f:- .n", "-f:+ .n|-f- a", "-f:s .g|-f: .g",
		"-C", "-f:C|-f+ x|-C", "-f-C", "-f+C", "--old-dirs", "--partial-dir=d",
		"-f+ d/a|-f- a|-f+ /d/e/|-f- /d/*|-f- /d/e/d/***|-f+ *.o|-f- b.o|-f- x/|-f+ x|-f: .g" + padding,
	} {
		t.Run(line[:min(len(line), 30)], func(t *testing.T) {
			t.Parallel()
			args, base := strings.Split(line, "|"), top+"/s"
			out, _ := rsync(t, top, append(args, "-rn", "--out-format=%n", "--debug=filter", "s/", "o/")...)
			want := slices.DeleteFunc(strings.Split(out, "\n"), func(l string) bool {
				return l == "" || l == "./" || strings.HasPrefix(l, "created ")
			})
			s := NewScope(must(rulesIn(top, args)), Sender, Config{}).At(base)
			got := walk(must(s.Parents(base, opener)), base, "")
			slices.Sort(got)
			if slices.Sort(want); !slices.Equal(got, want) {
				t.Errorf("got  %q\nwant %q", got, want)
			}
		})
	}
}

func TestErrorsMatchRsync(t *testing.T) {
	top := tree(t)
	for _, arg := range []string{
		"-fx", "-f-", "-f-z a", "-fexclude,z a", "-fexcludes a", "-f! a", "-f!s", "-fHs a", "-fHC", "-f-e a", "-f:! a",
		"-f:-+ a", "-f:C- a", "-f-,,s a", "-f. nothing", "-f.C", "-f. bad", "-f.s sided", "-f.w sided", "-f. missing",
		"--exclude=- ", "--include-from=nothing",
	} {
		out, code := rsync(t, top, arg, "s/")
		want, _, _ := strings.Cut(out, "\n")
		if _, err := rulesIn(top, []string{arg}); err == nil || exit.CodeOf(err, 0) != code || exit.Lines("rsync", err)[0] != want {
			t.Errorf("%s: got %v, want %q and code %d", arg, err, want, code)
		}
	}
}

func TestWireMatchesRsync(t *testing.T) {
	for _, line := range []string{
		"-f- *.o|-f+ d/|-fH h|-fR r|-f-sr b|-f- - x", "-F|-f:en- .m|-f-/!x a", "-f-p a", "-fH! a", "-C", "-f-C|-f:C",
		"--delete-excluded|-f- a|-fP b|-f: .g", "-b|--delay-updates|--old-dirs",
	} {
		for _, protocol := range []int{28, 29, 32} {
			for _, push := range []bool{true, false} {
				t.Run(fmt.Sprint(line, protocol, push), func(t *testing.T) {
					t.Parallel()
					checkWire(t, strings.Split("--delete|-r|"+line, "|"), protocol, push)
				})
			}
		}
	}
}

func checkWire(t *testing.T, args []string, protocol int, push bool) {
	top, paths := tree(t), []string{"host:s/CVS/", "o/"}
	if push {
		paths = []string{"s/CVS/", "host:o/"}
	}
	out, code := rsync(t, top, slices.Concat(args, []string{"-n", "-e./sh", fmt.Sprint("--protocol=", protocol)}, paths)...)
	lines, err := ToWire(must(rulesIn(top, args)), WireForm{Modern: protocol >= 29, Perishable: protocol >= 30, Sending: push})
	if refused := strings.Contains(out, "too modern"); refused || err != nil {
		if !refused || err == nil {
			t.Errorf("got %v; rsync said %q", err, out)
		}
		return
	}
	var list []byte
	for _, l := range append(lines, "") {
		list = append(binary.LittleEndian.AppendUint32(list, uint32(len(l))), l...)
	}
	if sent := must(os.ReadFile(top + "/sent")); !bytes.Contains(sent, list) {
		t.Errorf("got %q; rsync sent %q and exited %d", lines, sent, code)
	}
}

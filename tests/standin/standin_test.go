package standin

import (
	"context"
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

	"gorsync/sandbox"
)

const appendOnly = "--write-only --no-delete --no-overwrite"

// A server is a directory with a key's root, and a secret outside that.
type server struct {
	*testing.T
	dir string
}

func newServer(t *testing.T) server {
	t.Parallel()
	if _, err := sandbox.LandlockABI(); err != nil {
		t.Skip(err)
	}
	s := server{t, t.TempDir()}
	for name, data := range map[string]string{"root/old": "OLD", "root/sub/unsent": "", "outside/secret": "SECRET"} {
		p := filepath.Join(s.dir, name)
		s.check(os.MkdirAll(filepath.Dir(p), 0o755))
		s.check(os.WriteFile(p, []byte(data), 0o644))
	}
	return s
}

func (s server) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// state describes the old files. Their change times show any change of metadata.
func (s server) state() (text string) {
	for _, name := range []string{"root/old", "root/sub", "root/sub/unsent", "outside", "outside/secret"} {
		var st syscall.Stat_t
		err := syscall.Lstat(filepath.Join(s.dir, name), &st)
		text += fmt.Sprintln(name, err, st.Ino, st.Size, st.Mode, st.Ctim)
	}
	info, err := os.Stat(filepath.Join(s.dir, "root"))
	s.check(err)
	return text + (info.Mode() & fs.ModePerm).String()
}

func (s server) run(key, script string) (output string, code int) {
	ctx, cancel := context.WithTimeout(s.Context(), time.Minute)
	defer cancel()
	cmd := s.monitor(ctx, strings.Fields("--restrict=root --audit-log=audit "+key))
	cmd.Env = []string{"SSH_ORIGINAL_COMMAND=" + script}
	out, _ := cmd.CombinedOutput()
	return string(out), cmd.ProcessState.ExitCode()
}

// takeOver has the filesystem child stand in too.
func (s server) takeOver() server {
	s.check(os.WriteFile(filepath.Join(s.dir, takenOver), nil, 0o644))
	return s
}

func (s server) monitor(ctx context.Context, args []string) *exec.Cmd {
	self, err := os.Executable()
	s.check(err)
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Args[0], cmd.Dir = "gorsync", s.dir
	return cmd
}

func (s server) read(name string) string {
	data, _ := os.ReadFile(filepath.Join(s.dir, name))
	return string(data)
}

func TestLyingProtocolChild(t *testing.T) {
	for _, c := range []struct {
		script, key, says string
		code              int
	}{
		{"sender", appendOnly, "refused: downloading", 4},
		{"delete", appendOnly, "(--no-delete)", 4},
		{"alias", appendOnly, "which no key may use", 4},
		{"own option", "", "refused: --restrict", 4},
		{"outside", "", "refused: the destination", 4},
		{"link-dest", "", "refused: --link-dest", 4},
		{"no arguments", "", "out of turn", 14},
		{"early top", "", "out of turn", 14},
		{"second request", appendOnly, "out of turn", 14},
		{"open", "", "out of turn", 14},
		{"rule file", "", "may name no file of the server's", 1},
		{"batch options", appendOnly, "options from a batch", 14},
		{"replay", "--write-only --allow-delta", "a batch, from a peer", 14},
		{"merge rule", appendOnly, "refused: a merge rule", 4},
		{"climb", appendOnly, "secret", 14},
		{"unasked", appendOnly, "not requested", 14},
		{"overwrite", appendOnly, "existing files skipped", 0},
		{"oversize", appendOnly + " --max-bytes=1000", "(--max-bytes)", 11},
		{"files", "", "open: permission denied; unlink: operation not permitted", 1},
	} {
		t.Run(c.script, func(t *testing.T) {
			s := newServer(t)
			before := s.state()
			out, code := s.run(c.key, c.script)
			if code != c.code || !strings.Contains(out, c.says) || strings.Contains(out, "OLD") {
				t.Errorf("exit %d, want %d and %q:\n%s", code, c.code, c.says, out)
			}
			if after := s.state(); after != before || s.read("root/new") != "" {
				t.Errorf("the files were\n%s\nand are\n%s", before, after)
			}
		})
	}
}

func TestLyingProtocolChildLearnsNothing(t *testing.T) {
	for _, c := range [][2]string{{"basis", "learnt of the old file"}, {"names", "unsent"}} {
		for key, told := range map[string]bool{"": true, "--write-only --allow-delta": false} {
			t.Run(c[0]+key, func(t *testing.T) {
				if out, code := newServer(t).run(key, c[0]); code != 0 || strings.Contains(out, c[1]) != told {
					t.Errorf("exit %d:\n%s", code, out)
				}
			})
		}
	}
}

func TestLyingProtocolChildCannotForgeCounts(t *testing.T) {
	s := newServer(t)
	out, code := s.run(appendOnly, "honest")
	if code != 0 || s.read("root/new") != "sent" || !strings.Contains(s.read("audit"), `"files":1,"bytes":4,`) {
		t.Errorf("exit %d:\n%s%s", code, out, s.read("audit"))
	}
}

func TestLyingFilesystemChild(t *testing.T) {
	for _, c := range []struct {
		script, key string
		works       []string
	}{
		{"start", appendOnly, []string{"create new"}},
		{"download", "--read-only", []string{"list .", "read old", "list sub"}},
	} {
		t.Run(c.script, func(t *testing.T) {
			s := newServer(t)
			before := s.state()
			out, _ := s.takeOver().run(c.key, c.script)
			var works []string
			for line := range strings.Lines(out) {
				if what, ok := strings.CutPrefix(line, "worked: "); ok {
					works = append(works, strings.TrimSpace(what))
				}
			}
			if after := s.state(); after != before || !slices.Equal(works, c.works) {
				t.Errorf("want only %q to work:\n%s\nthe files were\n%s\nand are\n%s", c.works, out, before, after)
			}
		})
	}
}

// The limit that --sandbox-explain states: a child that may read an old file can change its metadata.
func TestLyingFilesystemChildThatMayRead(t *testing.T) {
	s := newServer(t)
	out, _ := s.takeOver().run("--no-delete --no-overwrite", "start")
	if !strings.Contains(out, "worked: fchmod old") || s.read("root/old") != "OLD" || strings.Contains(out, "secret") {
		t.Errorf("old holds %q:\n%s", s.read("root/old"), out)
	}
}

// A key's destination and its basis lie in one writable mount.
func TestLyingFilesystemChildCannotChangeABasis(t *testing.T) {
	s := newServer(t)
	if !s.hasRootLayers() {
		t.Skip("needs the right to mount")
	}
	before := s.state()
	out, _ := s.takeOver().run("", "compare")
	if !strings.Contains(out, "worked: open through the monitor") || strings.Contains(out, "worked: fchmod") || s.state() != before {
		t.Error(out)
	}
}

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/testtool"
)

const root = "../../.."

func read(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(root, name))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// run runs a tool at the project's root, and returns all that it printed.
func run(t *testing.T, tool string, args ...string) string {
	t.Helper()
	cmd := exec.Command(testtool.Need(t, tool), args...)
	cmd.Dir, cmd.Env = root, []string{"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir(), "LC_ALL=C.UTF-8", "TERM=dumb"}
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", tool, args, err, out)
	}
	return string(out)
}

func TestGeneratedFilesAreCurrent(t *testing.T) {
	files, err := generate(root)
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range files {
		if read(t, name) != want {
			t.Errorf("%s is stale; run go generate ./dist/...", name)
		}
	}
}

var pages = []string{manualPath, "docs/man/gorsyncd.conf.5", "docs/man/gorsync-protocol.5"}

func TestPagesPassLint(t *testing.T) {
	if out := run(t, "mandoc", append([]string{"-Tlint"}, pages...)...); out != "" {
		t.Error(out)
	}
}

func TestPagesNameOnlyRealOptions(t *testing.T) {
	for _, page := range pages {
		text := strings.ReplaceAll(read(t, page), `\-`, "-")
		for _, m := range regexp.MustCompile(`--([a-z0-9][a-zA-Z0-9-]*)`).FindAllStringSubmatch(text, -1) {
			if _, ok := options.Lookup(m[1]); !ok && m[1] != "no-" {
				t.Errorf("%s names %s", page, m[0])
			}
		}
	}
}

func TestManualHasEveryExitCode(t *testing.T) {
	manual, unknown := read(t, manualPath), exit.Code(255).Meaning()
	for code := range exit.Code(255) {
		if code.Meaning() != unknown && !strings.Contains(manual, fmt.Sprintf(".TP\n\\fB%d\\fR\n", code)) {
			t.Errorf("exit code %d is missing", code)
		}
	}
}

// Each script prints what its shell offers at the end of the command line that it is given.
var completers = map[string][]string{
	"bash": {"--norc", "-c", `. dist/completions/gorsync.bash; compopt() { :; }
		read -ra COMP_WORDS <<<"${0/=/ = }"; COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
		_gorsync; printf '%s\n' "${COMPREPLY[@]}"`},
	"fish": {"--no-config", "-c", `source dist/completions/gorsync.fish; complete -C $argv[1]`},
	// zsh completes only on a terminal. There, compadd is made to record its matches.
	"zsh": {"-c", `zmodload zsh/zpty; cp dist/completions/gorsync.zsh ~/_gorsync
		typeset -p module_path fpath >~/setup
		print -r 'fpath+=(~); autoload compinit; compinit -u -D
			compadd() { local -a m; [[ $* == *-[ODA]\ * ]] || builtin compadd -O m "$@"; print -rl -- $m >>~/found; builtin compadd "$@" }
			finish() { print FINI""SHED; exit }; comppostfuncs=(finish)' >>~/setup
		zpty z $commands[zsh] -f -i; zpty -w z 'source ~/setup; print REA""DY'; zpty -r z out '*READY*'
		zpty -w -n z "$0"$'\t'; zpty -r z out '*FINISHED*'; zpty -d z; cat ~/found`},
}

func TestShellsComplete(t *testing.T) {
	for shell, args := range completers {
		for line, want := range map[string]string{
			"gorsync -a --delete-e":        "--delete-excluded",
			"gorsync --restr":              "--restrict",
			"gorsync --compress-choice=zs": "zstd",
		} {
			t.Run(shell+" "+line, func(t *testing.T) {
				t.Parallel()
				out := run(t, "timeout", slices.Concat([]string{"60", testtool.Need(t, shell)}, args, []string{line})...)
				if !slices.Contains(strings.Fields(strings.ReplaceAll(out, "=", " ")), want) {
					t.Errorf("want %s among:\n%s", want, out)
				}
			})
		}
	}
}

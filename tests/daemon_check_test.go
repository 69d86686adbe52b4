package tests

import (
	"os"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

func TestDaemonCheckConfigFindsRisks(t *testing.T) {
	w := servedTree(t, "", "")
	const symlinks, ruleFiles = "symlink that leads past its filter", "per-directory rule files"
	const inside, never = "lies inside the writable module", "can never match"
	w.Files("mod", "secrets hook")
	w.File("mod/more.inc", "")
	w.File("typed", "ann:one \nann:two\nbob :three\n").Mode(0o600)
	w.Symlink("alias", "mod/sub")
	w.Symlink("mod/out", "../secrets")
	for _, c := range []struct {
		module, warning string
		warns           bool
	}{
		{"read only = no | exclude = /secret/", symlinks, harness.IsRoot()},
		{"read only = no | exclude = /secret/ | munge symlinks = yes", symlinks, false},
		{"read only = no | exclude = /secret/ | use chroot = no", symlinks, false},
		{"read only = no", symlinks, false},
		{"read only = no | filter = : .rules", ruleFiles, true},
		{"filter = : .rules", ruleFiles, false},
		{"hosts allow = 10.0.0.0/8 | hosts deny = 0.0.0.0/0", "in neither", true},
		{"hosts allow = 10.0.0.0/8 | hosts deny = 0.0.0.0/0 ::/0", "in neither", false},
		{"hosts allow = 10.0.0.0/8 | hosts deny = *", "in neither", false},
		{"read only = no | secrets file = $W/mod/secrets", inside, true},
		{"read only = no | secrets file = $W/alias/g", inside, true},
		{"read only = no | secrets file = $W/mod/out", inside, true},
		{"read only = no | secrets file = $W/secrets", inside, false},
		{"secrets file = $W/mod/secrets", "lies inside [m]", true},
		{"secrets file = $W/up/dir/deep | [n] | path = $W/up/%RSYNC_USER_NAME% | read only = no", inside + " [n]", true},
		{"read only = no | &merge $W/mod/more.inc", inside, true},
		{"read only = no | path = $W", "the configuration", true},
		{"&merge $W/mod/more.inc", inside, false},
		{"read only = no | exclude from = $W/mod/f", inside, true},
		{"read only = no | log file = $W/mod/new.log", inside, true},
		{"read only = no | path = /mod | log file = /mod/new.log | [global] | daemon chroot = $W", inside, true},
		{"read only = no | pre-xfer exec = sh $W/mod/hook", inside, true},
		{"read only = no | post-xfer exec = /bin/ls $W/mod", inside, false},
		{"reverse lookup = no | hosts deny = *.test", never, true},
		{"reverse lookup = no | hosts deny = *.test | [global] | reverse lookup = no", never + ", since", true},
		{"reverse lookup = no | forward lookup = no | hosts deny = a.test", never, true},
		{"reverse lookup = no | hosts allow = @friends", never, true},
		{"reverse lookup = no | hosts allow = a.test | hosts deny = *", never, false},
		{"hosts deny = *.test", never, false},
		{"secrets file = $W/secrets | auth users = *, bob:deny", never, true},
		{"secrets file = $W/secrets | auth users = bob:deny, *", never, false},
		{"secrets file = $W/typed | auth users = *", `password of "ann" is empty, or starts or ends with white space`, true},
		{"secrets file = $W/typed | auth users = *", `"ann" has several lines`, true},
		{"secrets file = $W/typed | auth users = *", `the name "bob "`, true},
		{"secrets file = $W/secrets | auth users = *", "white space", false},
		{"exclude = *.pem, *.key", `"*.pem," is a pattern as it stands`, true},
		{`exclude = *.pem "old keys"`, "as it stands", true},
		{"exclude = *.pem #*# a,b", "as it stands", false},
		{"hosts allow = ,", "expands to nothing", true},
		{"hosts deny = %NO_SUCH_VARIABLE%", "is not set", true},
		{"read only = no | write only = yes", `"refuse options = delete force"`, true},
		{"read only = no | refuse options = delete", "not --force", true},
		{"read only = no | write only = yes | refuse options = delete force", "force", false},
		{"[global] | daemon uid = 1", "root's groups", harness.IsRoot()},
		{"[global] | daemon uid = 1 | daemon gid = 1", "root's groups", false},
	} {
		writeDaemonConfig(w, "[m] | path = $W/mod | "+c.module)
		if r := w.Run(daemonCmd(w, harness.Tested(), "--check-config")); r.Exit != 0 || strings.Contains(r.Stderr, c.warning) != c.warns {
			t.Errorf("%s: want the warning %q: %v\n%v", c.module, c.warning, c.warns, r)
		}
	}
}

func TestDaemonCheckConfig(t *testing.T) {
	w := servedTree(t, "", "")
	check := func(args ...string) harness.Result { return w.Run(daemonCmd(w, harness.Tested(), args...)) }
	writeDaemonConfig(w, "[m] | path = $W/mod | read only = no")
	if r := check("--check-config"); r.Exit != 0 || !strings.Contains(r.Stderr, "rsyncd.conf:5: warning: [m] lets anyone") {
		t.Errorf("a risk is no error:\n%v", r)
	}
	if r := check("--sandbox-explain"); r.Exit != 0 || !strings.Contains(r.Stdout, "a push to [m]") {
		t.Errorf("%v", r)
	}
	writeDaemonConfig(w, "path = $W/%RSYNC_USER_NAME% | [m] | auth users = a* mod | [n] | auth users = *")
	if r := check("--sandbox-explain"); r.Exit != 0 || !strings.Contains(r.Stdout, "a pull from [m] by mod") || !strings.Contains(r.Stdout, "[n]: its path") {
		t.Errorf("%v", r)
	}
	writeDaemonConfig(w, "")
	if r := check("--check-config"); r.Exit != 0 || !strings.Contains(r.Stderr, "there is no module") {
		t.Errorf("%v", r)
	}
	writeDaemonConfig(w, `[m] | path = $W/mod | secrets file = $W/secrets | auth users = "bob":deny, *`)
	if r := check("--check-config"); r.Exit != 1 || !strings.Contains(r.Stderr, `:6: error: auth users: malformed name "bob"`) {
		t.Errorf("%v", r)
	}
	w.File("more.conf", "daemon uid = nobody\n")
	writeDaemonConfig(w, "[m] | path = $W/none | auth_user = ann | timeout = 10m | exclude = 'secret' | &include $W/more.conf")
	r := check("--check-config")
	for _, want := range []string{":4: error: path", `:5: error: unknown parameter "auth_user" is ignored; did you mean "auth users"?`, ":6: error: timeout", ":7: error: exclude: the quotes", `more.conf:1: error: "daemon uid" is global`} {
		if r.Exit != 1 || !strings.Contains(r.Stderr, want) {
			t.Errorf("want exit 1 and %q:\n%v", want, r)
		}
	}
	if _, err := os.Stat(w.Path("log")); err == nil {
		t.Error("a check has made the log")
	}
}

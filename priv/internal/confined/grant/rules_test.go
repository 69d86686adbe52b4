package grant_test

import (
	"errors"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/filter"
	"gorsync/priv/internal/confined/grant"
)

func (w *world) write(name, text string) {
	w.Helper()
	check(w.T, os.WriteFile(w.dir+"/"+name, []byte(strings.ReplaceAll(text, "$W", w.dir)), 0o644))
}

func (w *world) errorOf(g *grant.Grant, op control.Op) error {
	out := w.ask(g, op)
	return out.Err()
}

// wantDenial wants err to be a refusal that names option.
func wantDenial(t *testing.T, err error, option string) {
	t.Helper()
	if denied, ok := errors.AsType[*control.DeniedError](err); !ok || !strings.Contains(denied.Rule, option) {
		t.Errorf("want a refusal that names %s, got %v", option, err)
	}
}

func TestWriteOnlyPeerGetsNoRuleFile(t *testing.T) {
	for _, writeOnly := range []bool{false, true} {
		w := newWorld(t, "-aF --delete")
		w.job.Policy = control.Policy{Restricted: true, WriteOnly: writeOnly}
		w.write("top/tree/.rsync-filter", "- x\n")
		out := w.ask(w.tree(), readRules(w.dir+"/top/tree", ".rsync-filter", ""))
		if writeOnly {
			wantDenial(t, out.Err(), "--write-only")
		} else {
			check(t, out.Err())
		}
	}
}

func TestPeersRuleFileNamesOnlyItsTree(t *testing.T) {
	for name, grantOf := range map[string]func(*world) *grant.Grant{
		"whole":  (*world).tree,
		"narrow": func(w *world) *grant.Grant { return w.dest("top/", only("tree", unix.S_IFDIR)) },
	} {
		for _, target := range []string{"$W/outside/secret", "../sibling", "./leak", "out/secret"} {
			for _, lift := range []string{"", "--insecure-links", "--trust-sender"} {
				t.Run(name+" "+target+" "+lift, func(t *testing.T) {
					w := newWorld(t, "-aF --delete "+lift)
					w.write("top/tree/.rsync-filter", ". "+target+"\n. sub/secret\n")
					g, tree := grantOf(w), w.dir+"/top/tree"
					w.allow(g, readRules(tree, "sub/secret", tree+"/.rsync-filter"))
					out := w.ask(g, readRules(tree, strings.ReplaceAll(target, "$W", w.dir), tree+"/.rsync-filter"))
					if lift == "--trust-sender" {
						check(t, out.Err())
					} else if wantDenial(t, out.Err(), "--trust-sender"); out.Value != nil {
						t.Errorf("the child got %q", out.Value)
					}
				})
			}
		}
	}
}

func TestRestrictedPeerCannotTrustItself(t *testing.T) {
	w := keyWorld(t, "-aF --delete --trust-sender", control.Policy{})
	w.write("top/tree/.rsync-filter", ". ../sibling\n. sub/secret\n")
	g, tree := w.tree(), w.dir+"/top/tree"
	w.allow(g, readRules(tree, "sub/secret", tree+"/.rsync-filter"))
	w.refuse(g, readRules(tree, "../sibling", tree+"/.rsync-filter"))
}

func TestPeersRuleFileIsRegular(t *testing.T) {
	w := newWorld(t, "-aF --delete")
	tree := w.dir + "/top/tree"
	check(t, unix.Mkfifo(tree+"/.rsync-filter", 0o644), os.Symlink("/nowhere", tree+"/sub/.rsync-filter"))
	g := w.tree()
	wantDenial(t, w.errorOf(g, readRules(tree, ".rsync-filter", "")), "regular")
	wantDenial(t, w.errorOf(g, readRules(tree+"/sub", ".rsync-filter", "")), "--trust-sender")
}

func TestRuleFilesAboveAreReadWithTheGrant(t *testing.T) {
	w := newWorld(t, "-aF --delete")
	w.write(".rsync-filter", ". top/tree/later\n. $W/outside/secret\n")
	w.write("top/.rsync-filter", ". $W/outside/secret\n")
	g := w.dest("top/", only("tree", unix.S_IFDIR))
	check(t, os.Remove(w.dir+"/.rsync-filter"), os.Remove(w.dir+"/outside/secret"))
	w.write("top/tree/later", "- x\n")

	w.allow(g, readRules(w.dir, ".rsync-filter", ""))
	w.allow(g, readRules(w.dir, "top/tree/later", w.dir+"/.rsync-filter"))
	if out := w.allow(g, readRules("/", w.dir+"/outside/secret", w.dir+"/.rsync-filter")); string(out.Value) != "outside/secret" {
		t.Errorf("the operator's own file gave %q", out.Value)
	}
	// This one lies in the destination, though not in the grant.
	wantDenial(t, w.errorOf(g, readRules("/", w.dir+"/outside/secret", w.dir+"/top/.rsync-filter")), "--trust-sender")
}

func TestOptionsRuleFileInTheDestination(t *testing.T) {
	for _, rule := range []string{". $W/outside/secret", ". -", ". top/tree/leak"} {
		w := newWorld(t, "-a")
		w.write("top/tree/rules", rule)
		w.job.FenceDest("top/tree")
		_, err := w.job.ReadOptionRules("top/tree/rules", "")
		check(t, err)
		_, err = w.job.ReadOptionRules("top/tree/f", "top/tree/rules")
		check(t, err)
		_, err = w.job.ReadOptionRules(strings.ReplaceAll(rule[2:], "$W", w.dir), "top/tree/rules")
		wantDenial(t, err, "--trust-sender")
	}

	w := newWorld(t, "-a --delete")
	w.write("top/tree/rules", ":- /sibling\n")
	w.job.FenceDest("top/tree")
	_, err := w.job.ReadOptionRules("top/tree/rules", "")
	check(t, err)
	w.job.Rules = []filter.Rule{{Kind: filter.DirMerge, Pattern: "/sibling", NoPrefixes: true, File: "top/tree/rules"}}
	wantDenial(t, w.errorOf(w.tree(), readRules(w.dir+"/top", "sibling", "")), "--trust-sender")
}

func TestRulesReachAnywhere(t *testing.T) {
	source := func(w *world) *grant.Grant { return w.source("top/tree/") }
	local := func(w *world) *grant.Grant { w.job.Local = true; return w.tree() }
	for _, c := range []struct {
		words   string
		grantOf func(*world) *grant.Grant
		want    bool
	}{
		{"-a", source, false},
		{"-aF", source, true},
		{"-a -f:r_.rules", source, false},
		{"-aFC --delete", (*world).tree, false},
		{"-aF --delete --trust-sender", (*world).tree, true},
		{"-a --delete --trust-sender", (*world).tree, false},
		{"-aFK --delete", (*world).tree, false},
		{"-aFK --delete --insecure-links", (*world).tree, true},
		{"-aF --delete", local, true},
	} {
		if got := c.grantOf(newWorld(t, c.words)).RulesReachAnywhere(); got != c.want {
			t.Errorf("%s: got %v", c.words, got)
		}
	}
}

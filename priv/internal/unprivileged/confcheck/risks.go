package confcheck

import (
	"path"
	"slices"
	"strings"

	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/privileged/daemonconf"
)

// writable reports whether any client may write to the module.
func (k *checker) writable() bool {
	rules, _ := daemonconf.UserRules(k.text("auth users")) // users reports a failure
	return !k.m.ReadOnly || slices.ContainsFunc(rules, func(r daemonconf.UserRule) bool { return r.Access == daemonconf.ReadWrite })
}

// risks warns of what works as written, but gives clients more than it seems to.
func (k *checker) risks() {
	m, writable := k.m, k.writable()
	uid, named := uint32(0), false
	if name, ok := k.known("uid"); ok {
		uid, named = k.names.Lookup(false, name)
	}
	rules, _ := filter.ForDaemon(k.text("filter"), "", "", "", "", k.read) // values reports a failure
	hides := m.Filter != "" || m.Exclude != "" || m.ExcludeFrom != ""
	chrooted := k.root && m.UseChroot.Or(true) && !strings.Contains(string(m.Path), "/./")
	refused := policy.Refusals(strings.Fields(k.text("refuse options")))
	for _, risk := range []struct {
		present     bool
		param, text string
	}{
		{writable && m.AuthUsers == "" && m.HostsAllow == "" && len(m.HostRules(k.vars).Deny) == 0, "read only", "lets anyone who can connect write to it"},
		{named && uid == 0, "uid", "serves its files as root"},
		{m.Path != "" && path.Clean(k.text("path")) == "/", "path", "exports the whole filesystem"},
		{m.InsecureLinks, "insecure links", "follows symlinks out of its path"},
		{writable && m.MungeSymlinks == options.Off, "munge symlinks", "stores the symlinks of clients so that they can be followed"},
		{writable && hides && chrooted && m.MungeSymlinks == options.Unset,
			"munge symlinks", `lets a client upload a symlink that leads past its filter: add "munge symlinks = yes"`},
		{writable && len(filter.DirMergeNames(rules)) > 0, "filter", "reads per-directory rule files, and one that a client uploads overrides the rules after it"},
		{m.WriteOnly && !refused.Has("delete"),
			"write only", `is write-only, but lets clients delete: add "refuse options = delete force" (they can still overwrite files)`},
		{writable && refused.Has("delete") && !refused.Has("force"),
			"refuse options", `refuses --delete but not --force, with which a client's file replaces a whole directory: add "force" (clients can still overwrite files)`},
		{m.AuthUsers != "" && m.AuthDigest == "", "auth users", `takes MD4 and MD5 for passwords: add "auth digest = sha256" if no client is older than rsync 3.2.7`},
	} {
		if risk.present {
			k.report(daemonconf.Warning, risk.param, "[%s] %s", m.Name, risk.text)
		}
	}
}

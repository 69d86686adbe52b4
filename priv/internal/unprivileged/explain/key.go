package explain

import (
	"fmt"
	"os"
	"strings"

	"gorsync/internal/control"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/admit"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/lock"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/unprivileged/output"
)

// Key prints what k may do, and what holds it to that. Job and bounds are those of a connection that has not been heard.
func (p Page) Key(k *admit.Key, job grant.Job, bounds *grant.Bounds, auditExposed bool) error {
	job.Preview = true
	all, err := uses(k, job)
	if err != nil {
		return err
	}
	first := lock.ForShow(job.Layers)
	if err := job.Bound(first, bounds); err != nil {
		return err
	}
	p.linef("The key")
	p.keyRights(k, auditExposed)
	p.linef("")
	p.Kernel(all[0].Mounts)
	p.Monitor("opens the key's directories and its logs")
	p.Lock("before the client's first byte is read"+choose(k.ReadOnly && first.UsesLandlock(), ", with no right to write", ""), first)
	p.Helpers(bounds.Names, job.Names)
	p.Protocol("the connection, and splits the client's command")
	for _, u := range all {
		p.Files(u.title, u.Description)
	}
	p.Process("Rules", "what holds each")
	p.keyHolders(k)
	return nil
}

// A use is one kind of transfer, with the grant that it would get.
type use struct {
	title string
	*grant.Description
}

// uses returns the grants for rsync -a on each of the key's trees.
func uses(k *admit.Key, job grant.Job) (all []use, err error) {
	add := func(title, tree string, settings ...options.Setting) {
		if err != nil {
			return
		}
		if job.Options, err = k.OptionsFor(append(settings, options.Setting{Name: "archive"})); err != nil {
			return
		}
		p, blind := tree+"/", false
		if k.Top != nil {
			p = "/"
		}
		job.Lock = lock.ForShow(job.Layers)
		job.Space, blind = k.SpaceFor(job.Options, p)
		job.Policy = k.Limits(blind)
		u := use{title: title}
		if job.Options.Sender {
			u.Description, err = job.DescribeSource([]string{p}, false)
		} else {
			u.Description, err = job.DescribeDest(p, &control.Top{Dot: true})
		}
		if err == nil {
			u.Paths[0].Path, all = tree, append(all, u)
		}
	}
	for _, tree := range k.Reads {
		if !k.WriteOnly {
			add("for a download with -a", tree.Path, options.Setting{Name: "sender"})
		}
	}
	for _, tree := range k.Writes {
		add("for an upload with -a", tree.Path)
	}
	return all, err
}

func (p Page) keyRights(k *admit.Key, auditExposed bool) {
	if k.Top != nil {
		p.Field("root", k.Top.Path+" is the client's /")
	}
	var reads, writes []string
	for _, tree := range k.Reads {
		reads = append(reads, tree.Path)
	}
	for _, tree := range k.Writes {
		writes = append(writes, tree.Path)
	}
	if k.WriteOnly {
		reads = []string{"no, and no listing (" + k.WriteOnlyRule() + ")"}
	}
	p.Field("download", reads...)
	if k.ReadOnly {
		p.Field("upload", "no ("+k.ReadOnlyRule()+")")
		p.Field("delete", "no")
	} else {
		p.Field("upload", writes...)
		p.Field("delete", choose(k.NoDelete, "no (--no-delete)", "yes"))
		p.Field("overwrite", choose(k.NoOverwrite, "no (--no-overwrite)"+choose(k.NoDelete, "", ", but it may delete a file and send another"), "yes"))
		p.Field("devices", choose(k.AllowDevices, "yes (--allow-devices)", "no"))
		p.Field("set-id files", choose(k.AllowSetid, "yes, and file capabilities (--allow-setid)", "no, and no file capabilities"))
	}
	if len(k.Readable(false)) > 0 {
		p.Field("deltas", choose(k.AllowDelta, "yes (--allow-delta): block checksums tell the client about old contents", "no, where it may not download"))
		p.Field("can learn", "of a name that it guesses: whether it exists, and whether its size, time, mode and owner are as guessed")
	}
	if k.ClientLog && !policy.Refusals(k.Refuse).Has("log-file") {
		p.Field("client's log", "yes: its --log-file may add lines to a file under the root")
	}
	if len(k.Refuse) > 0 {
		p.Field("refused", strings.Join(k.Refuse, " "))
	}
	if k.MaxBytes != options.NoLimit {
		p.Field("bytes", fmt.Sprintf("%d in one connection (--max-bytes)", k.MaxBytes))
	}
	if k.MaxFiles != options.NoLimit {
		p.Field("files", fmt.Sprintf("%d in one connection (--max-files)", k.MaxFiles))
	}
	for _, s := range k.Imposed {
		p.Field("imposed", strings.TrimSuffix("--"+s.Name+"="+s.Value, "="))
	}
	if _, err := os.Stat(output.SyslogSocket); k.AuditLog == "" {
		p.Field("audit", "syslog"+choose(err == nil, "", ", but there is no "+output.SyslogSocket+": nothing is recorded"))
	} else {
		p.Field("audit", k.AuditLog+choose(auditExposed, ", where the client can reach it", ""))
	}
}

func (p Page) keyHolders(k *admit.Key) {
	const child = "only the filesystem child's own checks"
	kernel := choose(p.Layers.ABI > 0, "the kernel", child)
	both := choose(p.Layers.Seccomp, kernel, child)
	p.Field("paths", "the monitor and "+both)
	p.Field("options", "the monitor")
	if k.ReadOnly {
		p.Field("read-only", both)
	}
	blind := len(k.Readable(false)) > 0
	if blind {
		p.Field("write-only", "contents: "+choose(k.AllowDelta, child, kernel), "listings: "+choose(k.NoDelete && !k.AllowDelta, kernel, child))
	}
	switch {
	case k.ReadOnly:
	case k.NoDelete && k.NoOverwrite:
		p.Field("no-delete", kernel)
		sealed := len(k.Readable(true)) == 0 && !k.AllowDelta
		p.Field("no-overwrite", "contents: "+both, "owners, modes, times and attributes: "+choose(sealed, "the monitor and "+both, child))
	case k.NoDelete:
		p.Field("no-delete", child+", since replacing a file takes the right to remove")
	case k.NoOverwrite:
		p.Field("no-overwrite", child+"; with --no-delete too, the kernel holds it")
	}
	if !k.ReadOnly && !k.AllowDevices {
		p.Field("no devices", "the monitor and "+kernel)
	}
	if !k.ReadOnly && !k.AllowSetid {
		p.Field("no set-id", "capabilities: the kernel", "mode bits: "+child)
	}
	if k.MaxBytes != options.NoLimit || k.MaxFiles != options.NoLimit {
		p.Field("quotas", child)
	}
}

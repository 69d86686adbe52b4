package forced

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/admit"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/unprivileged/explain"
	"gorsync/priv/internal/unprivileged/output"
)

// explain prints what the key may do, and what holds it to that.
func (k *key) explain() exit.Code {
	out := output.New(options.New(k.Line.Program))
	err := k.describe(out)
	if out.Flush(); err == nil {
		err = out.Err
	}
	if private, ok := errors.AsType[*privateError](err); ok {
		err = fmt.Errorf("%w: %s", err, private.path)
	}
	if err != nil {
		return out.Fail(err, "server")
	}
	return exit.OK
}

// A use is one kind of transfer, with the grant that it would get.
type use struct {
	title string
	*grant.Description
}

func (k *key) describe(out *output.Output) error {
	if err := k.open(); err != nil {
		return err
	}
	o, err := k.OptionsFor(nil)
	if err != nil {
		return err
	}
	o.LogFile = "" // explaining makes no file
	s, err := session.New(o, out)
	if err == nil {
		err = s.TakeOptions()
	}
	if err != nil {
		return err
	}
	uses, err := k.uses(s.Job)
	if err != nil {
		return err
	}
	page := explain.Page{Out: out, Layers: s.Layers}
	out.Line(report.Info, "The key")
	k.describeRights(page)
	out.Line(report.Info, "")
	page.Kernel(uses[0].Mounts)
	if k.ReadOnly && s.Layers.ABI > 0 {
		page.Process("monitor", fmt.Sprintf("as user %d, with no right to write, make or remove files; never reads the peer", os.Geteuid()))
	} else {
		page.Monitor("checks the client's options and paths")
	}
	page.Protocol("the connection, and splits the client's command")
	for _, u := range uses {
		page.Files(u.title, u.Description)
	}
	page.Process("Rules", "what holds each")
	k.describeHolders(page)
	return nil
}

// uses returns the grants for rsync -a on each of the key's trees.
func (k *key) uses(job grant.Job) (all []use, err error) {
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

func either(cond bool, yes, no string) string {
	if cond {
		return yes
	}
	return no
}

func (k *key) describeRights(page explain.Page) {
	if k.Top != nil {
		page.Field("root", k.Top.Path+" is the client's /")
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
	page.Field("download", reads...)
	if k.ReadOnly {
		page.Field("upload", "no ("+k.ReadOnlyRule()+")")
		page.Field("delete", "no")
	} else {
		page.Field("upload", writes...)
		page.Field("delete", either(k.NoDelete, "no (--no-delete)", "yes"))
		page.Field("overwrite", either(k.NoOverwrite, "no (--no-overwrite)"+either(k.NoDelete, "", ", but it may delete a file and send another"), "yes"))
		page.Field("devices", either(k.AllowDevices, "yes (--allow-devices)", "no"))
		page.Field("set-id files", either(k.AllowSetid, "yes, and file capabilities (--allow-setid)", "no, and no file capabilities"))
	}
	if len(k.Readable(false)) > 0 {
		page.Field("deltas", either(k.AllowDelta, "yes (--allow-delta): block checksums tell the client about old contents", "no, where it may not download"))
		page.Field("can learn", "of a name that it guesses: whether it exists, and whether its size, time, mode and owner are as guessed")
	}
	if k.ClientLog && !policy.Refusals(k.Refuse).Has("log-file") {
		page.Field("client's log", "yes: its --log-file may add lines to a file under the root")
	}
	if len(k.Refuse) > 0 {
		page.Field("refused", strings.Join(k.Refuse, " "))
	}
	if k.MaxBytes != options.NoLimit {
		page.Field("bytes", fmt.Sprintf("%d in one connection (--max-bytes)", k.MaxBytes))
	}
	if k.MaxFiles != options.NoLimit {
		page.Field("files", fmt.Sprintf("%d in one connection (--max-files)", k.MaxFiles))
	}
	for _, s := range k.Imposed {
		page.Field("imposed", strings.TrimSuffix("--"+s.Name+"="+s.Value, "="))
	}
	if _, err := os.Stat(output.SyslogSocket); k.AuditLog == "" {
		page.Field("audit", "syslog"+either(err == nil, "", ", but there is no "+output.SyslogSocket+": nothing is recorded"))
	} else {
		page.Field("audit", k.AuditLog+either(k.exposed(admit.FromHome(k.AuditLog, os.Getenv("HOME"))), ", where the client can reach it", ""))
	}
}

func (k *key) describeHolders(page explain.Page) {
	const child = "only the filesystem child's own checks"
	kernel := either(page.Layers.ABI > 0, "the kernel", child)
	both := either(page.Layers.Seccomp, kernel, child)
	page.Field("paths", "the monitor and "+both)
	page.Field("options", "the monitor")
	if k.ReadOnly {
		page.Field("read-only", both)
	}
	blind := len(k.Readable(false)) > 0
	if blind {
		page.Field("write-only", "contents: "+either(k.AllowDelta, child, kernel), "listings: "+either(k.NoDelete && !k.AllowDelta, kernel, child))
	}
	switch {
	case k.ReadOnly:
	case k.NoDelete && k.NoOverwrite:
		page.Field("no-delete", kernel)
		sealed := len(k.Readable(true)) == 0 && !k.AllowDelta
		page.Field("no-overwrite", "contents: "+both, "owners, modes, times and attributes: "+either(sealed, "the monitor and "+both, child))
	case k.NoDelete:
		page.Field("no-delete", child+", since replacing a file takes the right to remove")
	case k.NoOverwrite:
		page.Field("no-overwrite", child+"; with --no-delete too, the kernel holds it")
	}
	if !k.ReadOnly && !k.AllowDevices {
		page.Field("no devices", "the monitor and "+kernel)
	}
	if !k.ReadOnly && !k.AllowSetid {
		page.Field("no set-id", "capabilities: the kernel", "mode bits: "+child)
	}
	if k.MaxBytes != options.NoLimit || k.MaxFiles != options.NoLimit {
		page.Field("quotas", child)
	}
}

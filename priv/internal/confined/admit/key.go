package admit

import (
	"cmp"
	"errors"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/unprivileged/output"
)

// A Key is what one forced command allows, with its directories open.
type Key struct {
	options.Restrict
	Line *options.Options
	// Absolute lets the client name Dir by its real path too.
	Absolute bool
	// ClientLog lets the client keep a --log-file inside Dir.
	ClientLog bool

	Imposed       []options.Setting // the line's rsync options, which override the client's
	Root, Cwd     *resolve.Dir
	Top           *resolve.Dir // of --restrict
	Reads, Writes []resolve.Tree
}

// options returns the options of a request, if the key may use them.
func (k *Key) options(_ *session.Session, m *control.Arguments, _ []string) (*options.Options, error) {
	if m.Mistake != "" {
		return nil, k.WrongCommand(report.Clipped(strings.TrimPrefix(m.Mistake, "on remote machine: "), 200))
	}
	unusual := slices.DeleteFunc(slices.Clone(m.Settings), func(s options.Setting) bool { return k.ClientLog && s.Name == "log-file" })
	if opt, found := policy.Unlisted(unusual); found {
		return nil, policy.Refuse(k.rule(), "%s, which no key may use", report.Clipped(opt.String(), 200))
	}
	if opt, found := policy.Refusals(nil).Refused(m.Settings); found {
		return nil, policy.Refuse(k.rule(), "%s, which no key may use", opt)
	}
	if opt, found := policy.Refusals(k.Refuse).Refused(m.Settings); found {
		return nil, policy.Refuse("--refuse", "%s", opt)
	}
	o, err := k.OptionsFor(m.Settings)
	if err == nil && (o.Action != options.Run || len(m.Paths) == 0 || m.Paths[0] != ".") {
		return nil, k.WrongCommand("the command is not that of an rsync server")
	}
	return o, err
}

func (k *Key) announce([]string) error { return nil }

func (k *Key) permit(s *session.Session, o *options.Options, paths []string) error {
	switch {
	case k.ReadOnly && !o.Sender:
		return policy.Refuse(k.ReadOnlyRule(), "uploading")
	case k.ReadOnly && o.RemoveSourceFiles:
		return policy.Refuse(k.ReadOnlyRule(), "--remove-source-files")
	case k.WriteOnly && o.Sender:
		return policy.Refuse(k.WriteOnlyRule(), "downloading or listing")
	}
	return s.AsUser(func() error {
		space, blind := k.SpaceFor(o, destination(paths))
		s.Space, s.Policy = space, k.Limits(blind)
		return nil
	})
}

func destination(paths []string) string {
	if len(paths) > 0 && paths[0] != "" {
		return paths[0]
	}
	return "."
}

func (k *Key) locate(s *session.Session, o *options.Options, paths []string) ([]string, error) {
	return paths, s.AsUser(func() (err error) {
		if o.Sender {
			err = checkSources(s.Space, paths)
		} else {
			err = k.checkDest(s.Space, o, destination(paths))
		}
		if err == nil && o.FilesFrom != "" && o.FilesFrom != "-" {
			err = leaves(s.Space, nil, "--files-from", o.FilesFrom, resolve.ReadOption)
		}
		if err == nil && k.ClientLog && o.LogFile != "" {
			err = k.openClientLog(s, o)
		}
		return err
	})
}

// openClientLog starts the log that the client has asked for, inside the key's directory.
func (k *Key) openClientLog(s *session.Session, o *options.Options) error {
	// The log names what is removed, and block checksums would give the log away.
	if k.WriteOnly && !k.NoDelete && (o.Delete || o.Force) {
		return policy.Refuse("--write-only", "--log-file with --delete or --force, which would name the server's files")
	}
	name := o.LogFile
	f, err := s.Space.Open(nil, k.alias(name), unix.O_WRONLY|unix.O_APPEND|unix.O_CREAT, 0o644)
	if err != nil {
		why := exit.Reason(err)
		if denied, ok := errors.AsType[*control.DeniedError](err); ok {
			why = denied.Rule
		}
		return cmp.Or(refusal(err, "--log-file", name), error(exit.Errorf(exit.FileIO, "failed to open log-file %s: %s", name, why)))
	}
	var st unix.Stat_t
	if sys.Fstat(int(f.Fd()), &st) != nil || st.Nlink > 1 {
		f.Close()
		return policy.Refuse(k.rule(), "--log-file %q, which has several names", report.Clipped(name, 200))
	}
	s.Out.SetLog(output.FileLog{File: f, PID: os.Getpid()})
	return nil
}

// OptionsFor returns the options of a server with the client's settings, and the admin's on top.
func (k *Key) OptionsFor(client []options.Setting) (*options.Options, error) {
	return session.Rebuild(k.Line.Program, slices.Concat([]options.Setting{{Name: "server"}}, client, k.Imposed), nil, os.Getenv)
}

// WrongCommand refuses what is no request of rsync's.
func (k *Key) WrongCommand(why string) error {
	use := "transfers"
	if k.ReadOnly {
		use = "downloads"
	} else if k.WriteOnly {
		use = "uploads"
	}
	return policy.Refuse(k.rule(), "%s; this key is only for rsync %s", why, use)
}

// Limits returns the policy of a connection. Blind says that the client may not read where it writes.
func (k *Key) Limits(blind bool) control.Policy {
	return control.Policy{
		Restricted: true, WriteOnly: blind, NoDelta: blind && !k.AllowDelta,
		NoDelete: k.NoDelete, NoOverwrite: k.NoOverwrite, NoDevices: !k.AllowDevices, NoSetID: !k.AllowSetid,
		MaxBytes: k.MaxBytes, MaxFiles: k.MaxFiles,
		Key: true, MaxDelete: int64(k.Line.MaxDelete), MaxSize: k.Line.MaxSize,
	}
}

// rule returns the option that makes this a forced command.
func (k *Key) rule() string {
	switch {
	case k.Dir != "":
		return "--restrict"
	case len(k.AllowWrite) == 0:
		return "--allow-read"
	case len(k.AllowRead) == 0:
		return "--allow-write"
	}
	return "--allow-read, --allow-write"
}

// ReadOnlyRule returns what keeps the key from uploading.
func (k *Key) ReadOnlyRule() string {
	if k.Line.Restrict.ReadOnly {
		return "--read-only"
	}
	return "no --allow-write"
}

// WriteOnlyRule returns what keeps the key from downloading.
func (k *Key) WriteOnlyRule() string {
	if k.Line.Restrict.WriteOnly {
		return "--write-only"
	}
	return "no --allow-read"
}

// Notices returns what to tell the client of options that the policy takes the effect from.
func Notices(o *options.Options, p *control.Policy) (lines []string) {
	add := func(applies bool, line string) {
		if applies && !o.Sender {
			lines = append(lines, line)
		}
	}
	add(p.NoOverwrite && o.Partial, "--partial keeps nothing here: a file appears only when it is whole (--no-overwrite)")
	add(p.NoOverwrite && o.TempDir != "", "--temp-dir is not used here: a file is built without a name (--no-overwrite)")
	add(p.NoDelta && o.Checksum, "--checksum cannot read the files here, so none counts as unchanged (no --allow-delta)")
	add(p.NoDelta && o.Basis == options.BasisCopy, "--copy-dest cannot read the files here, so they are sent (no --allow-delta)")
	add(p.NoDelta && o.Fuzzy > 0, "--fuzzy cannot read the files here, so new ones are sent whole (no --allow-delta)")
	return lines
}

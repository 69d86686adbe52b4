// Package env holds what the source and the destination have in common: the
// setup, the trees, the stream, and the ways to the user and to the monitor.
package env

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// An Env is a filesystem child's surroundings. Its methods are safe for concurrent use.
type Env struct {
	*control.FSSetup
	Child *control.Child
	FS    *tree.FS
	In    *stream.Reader
	Out   *stream.Writer
	Meta  meta.Config

	// Scope holds the transfer's filter rules, and Hidden a daemon module's own.
	Scope, Hidden *filter.Scope

	// Relay sends a line over the stream. It starts as Out.Note.
	Relay func(kind report.Kind, text string)
}

// New opens the stream and prepares the rules.
func New(child *control.Child, setup *control.FSSetup) (*Env, error) {
	in, out, err := stream.Open(setup.Stream, setup.Sending)
	if err != nil {
		return nil, err
	}
	o := &setup.Options
	e := &Env{FSSetup: setup, Child: child, FS: tree.New(child, setup.Roots, setup.Mounts, o.OpenNoatime), In: in, Out: out}
	e.FS.Policy, e.FS.Durable = setup.Policy, o.Fsync && !setup.Sending
	e.FS.Blind = !setup.Sending && setup.Policy.Blind()
	e.Relay = func(kind report.Kind, text string) { _ = out.Note(kind, text) } // the next write meets the same error
	side, config := filter.Receiver, filter.Config{From0: o.From0, DeleteExcluded: o.DeleteExcluded}
	config.Notice = func(text string) { e.Line(report.Error, text) }
	if setup.Sending {
		side = filter.Sender
	}
	if setup.Peer != nil {
		e.FS.Module = setup.Peer.Module
	}
	e.Scope = filter.NewScope(setup.Rules, side, config)
	e.Hidden = filter.NewScope(setup.Policy.Rules, side, filter.Config{})
	e.Meta = meta.Config{ACLs: o.ACLs, Xattrs: o.Xattrs, FakeSuper: o.FakeSuper, Rule: e.Scope.Xattr}
	return e, nil
}

// Line implements report.Sink. Output that must keep its order against the
// other side's, or reach a client, goes over the stream; the rest to the monitor.
func (e *Env) Line(kind report.Kind, text string) { e.LineVia(e.Relay, kind, text) }

// LineVia is Line with another way to the stream.
func (e *Env) LineVia(relay func(report.Kind, string), kind report.Kind, text string) {
	o := &e.Options
	info := kind == report.Info || kind == report.Client
	switch {
	case kind == report.Log:
		e.Child.Line(kind, text)
	case o.Server && (info || e.Session.FramedErrors):
		e.Child.Note(kind)
		relay(kind, text)
		if as, logged := kind.Logged(e.Peer != nil, o.LogFile != ""); logged {
			e.Child.Line(as, text)
		}
	case info && e.Sending:
		relay(kind, text)
	default:
		e.Child.Line(kind, text)
	}
}

// Complaint words an error about one file: the program, who speaks, what failed and why.
func (e *Env) Complaint(who, what string, err error) []string {
	text := fmt.Sprintf("%s: [%s] %s", e.Options.Program, who, what)
	if err != nil {
		text += ": " + exit.Reason(err)
	}
	if denied, ok := errors.AsType[*control.DeniedError](err); ok {
		return []string{text, e.Options.Program + ": hint: " + denied.Rule}
	}
	return []string{text}
}

// Complain reports an error about one file to out. The run will end with code 23.
func (e *Env) Complain(out report.Sink, who, what string, err error) {
	for _, line := range e.Complaint(who, what, err) {
		out.Line(report.TransferError, line)
	}
}

// maxRuleFile bounds a per-directory filter file.
const maxRuleFile = 64 << 20

// RuleOpener reads filter files: directly if they lie in dir, which may be nil,
// and otherwise through the monitor, which checks that a rule names them.
func (e *Env) RuleOpener(dir *tree.Dir) filter.Opener {
	return func(in, name, from string) ([]byte, error) {
		data, err := e.readRules(dir, in, name, from)
		// As in rsync, a file that its user cannot open counts as none. The sandbox's
		// refusals stay errors, and so does all that hides a daemon module's own rules.
		_, denied := errors.AsType[*control.DeniedError](err)
		if (errors.Is(err, unix.EACCES) || errors.Is(err, unix.ELOOP)) && !denied && !e.moduleReads(name) {
			return nil, fs.ErrNotExist
		}
		return data, err
	}
}

// moduleReads reports whether name is a per-directory file of a daemon module's own rules.
func (e *Env) moduleReads(name string) bool {
	return slices.ContainsFunc(filter.DirMergeNames(e.Policy.Rules), func(rule string) bool { return path.Base(rule) == name })
}

func (e *Env) readRules(dir *tree.Dir, in, name, from string) ([]byte, error) {
	if dir != nil && dir.Granted() && !strings.Contains(name, "/") && in == dir.Abs() {
		if e.Hides(dir, name, false) && !e.moduleReads(name) {
			return nil, fs.ErrNotExist
		}
		data, err := readFile(dir, name)
		if err != errAskMonitor {
			return data, err
		}
	}
	op := control.Op{Kind: control.OpReadRules, Place: control.Place{Path: in}, Text: name, To: control.Place{Path: from}}
	o := e.Child.Do(op)[0]
	if o.Errno == unix.ENOTDIR {
		return nil, fs.ErrNotExist
	}
	return o.Value, o.Err()
}

// Hides reports whether a daemon module's own rules cover the path name below dir, or a directory on the way there.
func (e *Env) Hides(dir *tree.Dir, name string, isDir bool) bool {
	if e.Hidden == nil {
		return false
	}
	for p := entry.Join(dir.Abs()[1:], name); p != ""; isDir = true {
		p, name = entry.Split(p)
		if hidden, _ := e.Hidden.Check(p, name, isDir, false); hidden {
			return true
		}
	}
	return false
}

// errAskMonitor is for a rule file that is a symlink, a device or a special file. The monitor decides on those.
var errAskMonitor = errors.New("not a regular file")

func readFile(dir *tree.Dir, name string) ([]byte, error) {
	var st tree.Stat
	if err := dir.Stat(name, &st); err != nil {
		return nil, err
	} else if kind := entry.KindOf(st.Mode); kind != entry.Regular && kind != entry.Directory {
		return nil, errAskMonitor
	}
	f, err := dir.Open(name, unix.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	defer f.Discard()
	data, err := f.ReadAll(maxRuleFile)
	if errors.Is(err, unix.EFBIG) {
		err = fmt.Errorf("the file is over the limit of %d bytes", maxRuleFile)
	}
	return data, err
}

// Enter returns the filter scope inside dir, whose transfer name is path.
func (e *Env) Enter(scope *filter.Scope, dir *tree.Dir, path string) (*filter.Scope, error) {
	if !scope.PerDirectory() {
		return scope, nil
	}
	return scope.Enter(path, e.RuleOpener(dir))
}

// MungePrefix makes a symlink unusable until it is removed again.
const MungePrefix = "/rsyncd-munged/"

// ReportSpared tells out of the files that --max-delete has kept: those that the tree refused to remove, and others.
func (e *Env) ReportSpared(out report.Sink, others int64) {
	if spared := e.FS.Spared(); spared+others > 0 {
		out.Line(report.Warning, fmt.Sprintf("Deletions stopped due to --max-delete limit (%d skipped)", spared+others))
		e.Child.AddTrouble(entry.TroubleDeleteLimit)
	}
}

package options

import (
	"strings"
	"time"
)

const maxBasisDirs = 20

// Apply adds one setting. The setting may come from anyone: its name must be
// canonical, and its value is checked.
func (o *Options) Apply(s Setting) error {
	opt, ok := Lookup(s.Name)
	switch {
	case !ok || opt.Name != s.Name:
		return badWord("--"+s.Name, "unknown option", o.Server, o.Daemon)
	case opt.Arg == "" && s.Value != "":
		return badWord("--"+s.Name+"="+s.Value, "option does not take an argument", o.Server, o.Daemon)
	case strings.Contains(s.Value, "\x00"):
		return badWord("--"+s.Name, "the value holds a NUL byte", o.Server, o.Daemon)
	}
	var err error
	switch {
	case opt.Negates != "":
		err = o.turn(opt.Negates, false)
	case opt.Arg == "":
		err = o.turn(opt.Name, true)
	case opt.Is(integer):
		err = o.setInteger(opt.Name, s.Value)
	default:
		err = o.setValue(opt.Name, s.Value)
	}
	if err == nil {
		o.Settings = append(o.Settings, s)
	}
	return err
}

func tristate(on bool) Tristate {
	if on {
		return On
	}
	return Off
}

// turn applies an option that takes no value, or the --no- form of any option.
func (o *Options) turn(name string, on bool) error {
	switch field := o.field(name).(type) {
	case *bool:
		*field = on
	case *Tristate:
		*field = tristate(on)
	case *int:
		if *field++; !on {
			*field = 0
		}
	}
	g := &o.Given
	switch name {
	case "archive":
		o.Recursive, o.Links, o.Perms, o.Times = true, true, true, true
		o.Group, o.Owner, o.Devices, o.Specials = true, true, true, true
	case "recursive":
		g.Recursive = on
	case "dirs":
		g.OldDirs = false
	case "implied-dirs":
		g.NoImpliedDirs = !on
	case "D":
		o.Devices, o.Specials = on, on
	case "P":
		o.Partial, o.Progress = true, true
	case "F":
		switch g.FilterShorthand {
		case 1:
			o.Filters = append(o.Filters, FilterArg{Text: ": /.rsync-filter", Early: !o.From0})
		case 2:
			o.Filters = append(o.Filters, FilterArg{Text: "- .rsync-filter", Early: !o.From0})
		}
	case "atimes":
		o.OpenNoatime = o.OpenNoatime || g.Atimes > 1
	case "acls":
		o.Perms = o.Perms || on
	case "crtimes":
		if on && o.Server {
			return usagef("The server does not support --crtimes (-N)")
		} else if on {
			return usagef("This rsync does not support --crtimes (-N)")
		}
	case "super":
		o.FakeSuper = false
	case "fake-super":
		o.Super = Unset
	case "append":
		// A client sends --append-verify as --append twice.
		o.Append, o.AppendVerify = on, on && o.Server && o.Append
	case "append-verify":
		o.Append, o.AppendVerify = true, true
	case "delete-before":
		o.deleteAt(DeleteBefore)
	case "delete-during":
		o.deleteAt(DeleteDuring)
	case "delete-delay":
		o.deleteAt(DeleteDelay)
	case "delete-after":
		o.deleteAt(DeleteAfter)
	case "remove-source-files", "remove-sent-files":
		o.RemoveSourceFiles, o.RemoveSentFiles = true, name == "remove-sent-files"
	case "compress":
		if !on {
			o.CompressChoice, g.CompressChoice = "", ""
		}
	case "old-compress":
		return o.setCompressChoice("zlib")
	case "new-compress":
		return o.setCompressChoice("zlibx")
	case "old-args":
		g.OldArgs = true
	case "iconv":
		o.Iconv, g.Iconv = "", true
	case "msgs2stderr":
		if o.Stderr = StderrClient; on {
			o.Stderr = StderrAll
		}
	case "motd":
		o.NoMOTD = !on
	case "detach":
		o.NoDetach = !on
	case "ipv4":
		o.IPVersion = 4
	case "ipv6":
		o.IPVersion = 6
	case "help":
		o.show(ShowHelp)
	}
	return nil
}

func (o *Options) show(a Action) {
	if o.Action == Run {
		o.Action = a
	}
}

func (o *Options) deleteAt(when DeleteWhen) {
	o.DeleteWhen = when
	if when == DeleteDelay {
		when = DeleteDuring // the two do not conflict: the later one counts
	}
	o.Given.DeleteWhens |= 1 << when
}

func (o *Options) setInteger(name, value string) error {
	n, err := parseInteger(value)
	if err != nil {
		return badWord("--"+name+"="+value, err.Error(), o.Server, o.Daemon)
	}
	switch name {
	case "modify-window":
		o.ModifyWindow, o.Given.ModifyWindow = n, true
	case "compress-level":
		o.CompressLevel, o.CompressLevelSet = n, true
	case "checksum-seed":
		o.ChecksumSeed = int32(n)
	default:
		*o.field(name).(*int) = max(n, 0)
	}
	return nil
}

// setValue applies an option whose value is not a plain integer.
func (o *Options) setValue(name, value string) (err error) {
	switch field := o.field(name).(type) {
	case *string:
		*field = value
	case *[]string:
		*field = append(*field, value)
	case *int64:
		*field, err = parseSize(name, value, sizeRule{})
	case FilterKind:
		o.Filters = append(o.Filters, FilterArg{Kind: field, Text: value, Early: !o.From0})
	case Basis:
		err = o.addBasis(field, value)
	}
	g := &o.Given
	switch name {
	case "suffix":
		g.Suffix = true
	case "out-format":
		g.OutFormat = true
	case "log-file-format":
		g.LogFileFormat = true
	case "skip-compress":
		g.SkipCompress = true
	case "files-from":
		g.FilesFrom = true
	case "partial-dir":
		g.PartialDir = true
	case "max-alloc":
		g.MaxAllocSet = true
	case "iconv":
		g.Iconv = true
	case "write-batch", "only-write-batch":
		o.WriteBatch, o.OnlyWriteBatch = value, name == "only-write-batch"
	case "info", "debug":
		return o.addFlagWords(name, value)
	case "stderr":
		return o.setStderr(value)
	case "outbuf":
		return o.setOutbuf(value)
	case "chmod":
		steps, err := ParseChmod(value)
		if err != nil {
			return usagef("Invalid argument passed to --chmod (%s)", value)
		}
		o.Chmod = append(o.Chmod, steps...)
	case "usermap":
		return o.setUserMap(name, value)
	case "groupmap":
		return o.setGroupMap(name, value)
	case "chown":
		return o.setChown(value)
	case "checksum-choice":
		return o.setChecksumChoice(value)
	case "compress-choice":
		return o.setCompressChoice(value)
	case "block-size":
		return o.setBlockSize(value)
	case "bwlimit":
		return o.setBwLimit(value)
	case "stop-after":
		o.StopAt, err = parseStopAfter(value, time.Now())
	case "stop-at":
		o.StopAt, err = parseStopAt(value, time.Now())
	case "remote-option":
		if !strings.HasPrefix(value, "-") {
			return usagef("Remote option must start with a dash: %s", value)
		}
	case "dparam":
		if !strings.Contains(value, "=") {
			return bareUsagef("--dparam value is missing an '=': %s", value)
		}
	case "confine-root", "allow-read", "allow-write":
		if !strings.HasPrefix(value, "/") {
			return usagef("--%s must be an absolute path", name)
		}
	case "sandbox-without":
		return o.SandboxWithout.add("--sandbox-without", value)
	case "reflink":
		return o.setReflink(value)
	case "refuse":
		return o.Restrict.addRefusals(value)
	case "max-files":
		return o.Restrict.setMaxFiles(value)
	}
	return err
}

func (o *Options) addBasis(kind Basis, dir string) error {
	if o.Basis != BasisNone && o.Basis != kind {
		return usagef("ERROR: the %s option conflicts with the %s option", kind.Option(), o.Basis.Option())
	}
	if len(o.BasisDirs) == maxBasisDirs {
		return usagef("ERROR: at most %d %s args may be specified", maxBasisDirs, kind.Option())
	}
	o.Basis, o.BasisDirs = kind, append(o.BasisDirs, dir)
	return nil
}

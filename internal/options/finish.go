package options

import (
	"math/bits"
	"path"
	"slices"
	"strings"

	"gorsync/internal/exit"
)

// DelayDir is where --delay-updates keeps files unless given a --partial-dir.
const DelayDir = ".~tmp~"

// Finish takes defaults from the environment, applies what options imply and
// refuses those that conflict. Call it once, after the last Apply and with Args
// set. A nil getenv is an empty environment. If Action is not Run afterwards,
// the other fields are not final and must not be used for a transfer.
func (o *Options) Finish(getenv func(string) string) error {
	if getenv == nil {
		getenv = func(string) string { return "" }
	}
	if o.finishAction(); o.Action != Run {
		return nil
	}
	for _, step := range [...]func() error{
		o.checkSettings,
		func() error { return o.readEnvironment(getenv) },
		o.finishWire,
		o.finishBatch,
		o.finishSelection,
		o.finishDeletion,
		o.finishBackup,
		o.finishMetadata,
		o.finishWriting,
		o.finishRestrict,
		o.prepareEvents,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	o.finishOutput()
	o.finishEvents()
	return nil
}

// Has reports whether the option with this canonical name was applied.
func (o *Options) Has(name string) bool {
	return slices.ContainsFunc(o.Settings, func(s Setting) bool { return s.Name == name })
}

func (o *Options) finishAction() {
	switch {
	case o.Action == ShowHelp && o.Daemon:
		o.Action = ShowDaemonHelp
	case o.Given.Version > 1 && !o.Server:
		o.show(ShowVersionJSON)
	case o.Given.Version > 0:
		o.show(ShowVersion)
	}
}

// checkSettings refuses options that do not belong in this role, and empty
// values that would read as if the option had not been given.
func (o *Options) checkSettings() error {
	for _, s := range o.Settings {
		opt, _ := Lookup(s.Name)
		switch {
		case o.Daemon && !opt.Is(InDaemon):
			return badWord("--"+s.Name, "unknown option", o.Server, true)
		case !o.Daemon && opt.Is(DaemonOnly):
			return bareUsagef("Daemon option(s) used without --daemon.")
		case opt.Arg == "" || s.Value != "":
		case s.Name == "copy-as":
			return bareUsagef("Invalid copy-as user: ")
		case s.Name == "files-from":
			return usagef("failed to open files-from file : Invalid argument")
		case strings.HasSuffix(s.Name, "-batch"):
			return exit.Errorf(exit.FileIO, `Batch file "" open error: Invalid argument (22)`)
		case opt.Is(OwnOption):
			return usagef("%s needs a value", opt)
		}
	}
	if o.Sender && !o.Server {
		return usagef("--sender is only for use with --server")
	}
	return nil
}

func (o *Options) readEnvironment(getenv func(string) string) error {
	g := &o.Given
	o.ChecksumList, o.CompressList = getenv("RSYNC_CHECKSUM_LIST"), getenv("RSYNC_COMPRESS_LIST")
	if list := getenv("GORSYNC_SANDBOX_WITHOUT"); list != "" && o.SandboxWithout == (Layers{}) {
		if err := o.SandboxWithout.add("GORSYNC_SANDBOX_WITHOUT", list); err != nil {
			return err
		}
	}
	if size := getenv("RSYNC_MAX_ALLOC"); size != "" && !g.MaxAllocSet {
		g.MaxAlloc, g.MaxAllocSet = size, true
	}
	o.SecludedArgs = g.SecludedArgs == On
	if o.Server || o.Daemon {
		return nil
	}
	if !g.OldArgs && !o.SecludedArgs {
		o.OldArgs = int(min(max(leadingNumber(getenv("RSYNC_OLD_ARGS")), 0), 2))
	}
	if o.OldArgs > 0 && o.SecludedArgs {
		return usagef("--secluded-args conflicts with --old-args.")
	}
	o.SecludedArgs = g.SecludedArgs.Or(o.OldArgs == 0 && leadingNumber(getenv("RSYNC_PROTECT_ARGS")) != 0)
	if !g.Iconv {
		o.Iconv = getenv("RSYNC_ICONV")
	}
	if o.Partial && !g.PartialDir && !o.DelayUpdates && !o.Inplace && !o.Append && !o.WriteDevices {
		o.PartialDir = getenv("RSYNC_PARTIAL_DIR")
	}
	return nil
}

func (o *Options) finishWire() error {
	g := &o.Given
	role := "Client"
	if o.Server || o.Daemon {
		role = "Server"
	}
	if o.Protocol > MaxProtocol {
		return exit.Baref(exit.Protocol, "--protocol must be no more than %d on the %s.", MaxProtocol, role)
	}
	if o.Protocol < MinProtocol {
		return exit.Baref(exit.Protocol, "--protocol must be at least %d on the %s.", MinProtocol, role)
	}
	if o.Iconv == "-" {
		o.Iconv = ""
	}
	if o.CompressChoice == "" && g.Compress > 1 {
		o.CompressChoice = "zlibx"
	}
	o.Compress = o.CompressChoice != "none" && (g.Compress > 0 || o.CompressChoice != "" || o.CompressLevelSet)
	if o.ChecksumChoice == "none" || strings.HasPrefix(o.ChecksumChoice, "none,") {
		g.WholeFile = On
	}
	if o.Checksum && strings.HasSuffix(o.ChecksumChoice, "none") {
		return exit.Baref(exit.Unsupported, "Invalid checksum-choice for --checksum: none (0)")
	}
	if g.MaxAllocSet {
		return o.setMaxAlloc(g.MaxAlloc)
	}
	return nil
}

func (o *Options) finishBatch() error {
	switch reading := o.ReadBatch != ""; {
	case reading && o.WriteBatch != "":
		return usagef("--write-batch and --read-batch can not be used together")
	case o.Server:
		// The batch is the client's file: a server never opens it.
		if reading {
			o.Warnings = append(o.Warnings, "ignoring --read-batch option sent to server")
		} else if o.WriteBatch != "" && !o.OnlyWriteBatch {
			o.Warnings = append(o.Warnings, "ignoring --write-batch option sent to server")
		}
		o.ReadBatch, o.WriteBatch = "", ""
	case reading && o.Given.FilesFrom:
		return usagef("--read-batch cannot be used with --files-from")
	case reading && o.RemoveSentFiles:
		return usagef("--read-batch cannot be used with --remove-sent-files")
	case reading && o.RemoveSourceFiles:
		return usagef("--read-batch cannot be used with --remove-source-files")
	case o.DryRun:
		o.WriteBatch, o.OnlyWriteBatch = "", false
	}
	return nil
}

func (o *Options) finishSelection() error {
	g := &o.Given
	client := !o.Server && !o.Daemon && !o.Restrict.named() && o.ReadBatch == ""
	o.ListOnly = g.ListOnly || client && len(o.Args) == 1
	if g.FilesFrom {
		o.Recursive = g.Recursive
		if len(o.Args) > 2 || client && len(o.Args) == 1 {
			return usagef("--files-from needs one source directory and one destination")
		}
	}
	if g.OldDirs {
		o.Recursive = true
		o.Filters = append(o.Filters, FilterArg{Text: "- /*/*"})
	}
	o.Dirs = o.Recursive || g.Dirs.Or(g.FilesFrom || o.ListOnly)
	o.ListOnly = o.ListOnly || client && onlySources(o.Args)
	o.Relative = g.Relative.Or(g.FilesFrom)
	o.ImpliedDirs = o.Relative && !g.NoImpliedDirs
	o.IgnoreMissingArgs = o.IgnoreMissingArgs || o.DeleteMissingArgs
	o.OneFileSystem = min(o.OneFileSystem, 2)
	if o.ConfineRoot != "" && o.InsecureLinks {
		return usagef("--insecure-links cannot be combined with --confine-root")
	}
	if strings.Trim(o.ConfineRoot, "/") == "" {
		o.ConfineRoot = ""
	}
	return nil
}

func (o *Options) finishDeletion() error {
	if bits.OnesCount8(o.Given.DeleteWhens) > 1 {
		return usagef("You may not combine multiple --delete-WHEN options.")
	}
	o.Delete = o.Delete || o.DeleteExcluded || o.DeleteWhen != DeleteDefault
	if o.Delete && !o.Dirs {
		return usagef("--delete does not work without --recursive (-r) or --dirs (-d).")
	}
	if o.DetectRenames && o.Delete {
		// An old copy must outlive the search for it.
		if o.DeleteWhen == DeleteBefore {
			return usagef("--detect-renames cannot be used with --delete-before")
		}
		if o.DeleteWhen != DeleteAfter {
			o.DeleteWhen = DeleteDelay
		}
	}
	return nil
}

func (o *Options) finishBackup() error {
	hasDir := o.Has("backup-dir")
	for strings.HasPrefix(o.BackupDir, "./") {
		o.BackupDir = strings.TrimLeft(o.BackupDir[1:], "/")
	}
	if o.BackupDir == "." {
		o.BackupDir = ""
	}
	if !o.Given.Suffix && !hasDir {
		o.Suffix = "~"
	}
	switch {
	case strings.Contains(o.Suffix, "/"):
		return usagef("--suffix cannot contain slashes: %s", o.Suffix)
	case o.Suffix != "" || o.BackupDir != "":
	case hasDir:
		return usagef("--suffix cannot be empty when --backup-dir is the same as the dest dir")
	case !o.Sender:
		return usagef("--suffix cannot be empty without a --backup-dir")
	}
	o.Backup = o.Backup || hasDir
	o.OmitDirTimes = o.Given.OmitDirTimes == On || o.backsUpBeside()
	return nil
}

// backsUpBeside reports whether backups stay in the directories of their files.
func (o *Options) backsUpBeside() bool { return o.Backup && o.BackupDir == "" }

func (o *Options) finishMetadata() error {
	o.HardLinks, o.Atimes = o.Given.HardLinks > 0, o.Given.Atimes > 0
	o.Executability = o.Executability && !o.Perms
	if o.Xattrs = min(o.Xattrs, 2); o.Xattrs == 2 && o.FakeSuper {
		return usagef("--fake-super conflicts with -XX")
	}
	return nil
}

func (o *Options) finishWriting() error {
	o.Fuzzy = min(o.Fuzzy, 2, 1+len(o.BasisDirs))
	o.WholeFile = o.Given.WholeFile
	writer := "--inplace"
	if o.Append {
		if o.WholeFile == On {
			return usagef("--append cannot be used with --whole-file")
		}
		o.WholeFile, writer = Off, "--append"
	}
	o.Inplace = o.Inplace || o.Append || o.WriteDevices
	hasDir := o.Given.PartialDir || o.PartialDir != ""
	switch {
	case o.Inplace && o.DelayUpdates:
		return usagef("%s cannot be used with --delay-updates", writer)
	case o.Inplace && hasDir:
		return usagef("%s cannot be used with --partial-dir", writer)
	}
	o.Partial = !o.Inplace && (o.Partial || hasDir || o.DelayUpdates)
	if o.PartialDir = tidyPath(o.PartialDir); path.Clean(o.PartialDir) == "." {
		o.PartialDir = ""
	}
	if o.PartialDir == "" && o.DelayUpdates {
		o.PartialDir = DelayDir
	}
	return nil
}

// tidyPath drops empty and "." components. It keeps "..", which may follow a symlink.
func tidyPath(p string) string {
	parts := slices.DeleteFunc(strings.Split(p, "/"), func(part string) bool { return part == "" || part == "." })
	if strings.HasPrefix(p, "/") {
		return "/" + strings.Join(parts, "/")
	}
	return strings.Join(parts, "/")
}

func (r *Restrict) named() bool { return r.Dir != "" || len(r.AllowRead)+len(r.AllowWrite) > 0 }

func (o *Options) finishRestrict() error {
	r := &o.Restrict
	if r.Enabled = r.named(); !r.Enabled {
		for _, s := range o.Settings {
			if opt, _ := Lookup(s.Name); opt.Group == Restricting {
				return usagef("%s is only for a forced command", opt).WithHint("add --restrict, --allow-read or --allow-write")
			}
		}
		return nil
	}
	switch {
	case r.Dir != "" && len(r.AllowRead)+len(r.AllowWrite) > 0:
		return usagef("--restrict cannot be used with --allow-read or --allow-write")
	case r.ReadOnly && r.WriteOnly:
		return usagef("--read-only cannot be used with --write-only")
	case len(o.Args) > 0 && !o.Server:
		return usagef("a forced command takes no paths, but got %q", o.Args[0])
	}
	return nil
}

func (o *Options) finishOutput() {
	o.finishLevels()
	switch g := &o.Given; {
	case g.OutFormat && o.Server && formatHas(o.OutFormat, "I"):
		o.Itemize = 2
	case g.OutFormat && formatHas(o.OutFormat, "i"):
		o.Itemize = min(max(g.Itemize, 1), 2)
	case g.OutFormat:
	case g.Itemize > 0:
		o.OutFormat, o.Itemize = "%i %n%L", min(g.Itemize, 2)
	case o.Info.Name > 0:
		o.OutFormat = "%n%L"
	}
	switch {
	case o.Daemon:
	case o.LogFile == "":
		o.LogFileFormat = ""
	case !o.Given.LogFileFormat:
		o.LogFileFormat = "%i %n%L"
	}
}

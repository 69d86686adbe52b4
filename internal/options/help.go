package options

import (
	"fmt"
	"strings"
)

// Text returns what to print on standard output for o.Action.
func (o *Options) Text() string {
	switch o.Action {
	case ShowHelp:
		return Help(o.Program)
	case ShowDaemonHelp:
		return DaemonHelp(o.Program)
	case ShowInfoHelp:
		return flagHelp("info", infoFlags[:])
	case ShowDebugHelp:
		return flagHelp("debug", debugFlags[:])
	case ShowVersion:
		return Version(o.Program)
	case ShowVersionJSON:
		return VersionJSON(o.Program)
	}
	return ""
}

func usage(program string) string {
	return fmt.Sprintf(`Usage: %[1]s [OPTION]... SRC [SRC]... DEST
  or   %[1]s [OPTION]... SRC
Either side may be remote: [USER@]HOST:PATH through ssh, and [USER@]HOST::MODULE/PATH
or rsync://[USER@]HOST[:PORT]/MODULE/PATH at a daemon. With no DEST, SRC is listed.
`, program)
}

// Help returns the text of --help.
func Help(program string) string {
	var b strings.Builder
	b.WriteString(Version(program))
	b.WriteString("\nCopies files and trees, here or between hosts, sending only what changed.\n\n")
	b.WriteString(usage(program))
	b.WriteString("\nOptions\n")
	helpLine(&b, "--no-OPTION", "take back an option that another implied, as in -a --no-o")
	var group Group
	for _, opt := range All() {
		if opt.Is(Hidden | DaemonOnly) {
			continue
		}
		if opt.Group != group {
			group = opt.Group
			fmt.Fprintf(&b, "\n%s\n", group)
		}
		describe(&b, opt)
	}
	fmt.Fprintf(&b, "\n\"%s --daemon --help\" lists the daemon's options. The manual is gorsync(1).\n", program)
	return b.String()
}

// DaemonHelp returns the text of --daemon --help.
func DaemonHelp(program string) string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s\nUsage: %s --daemon [OPTION]...\n", Version(program), program)
	for _, only := range [...]bool{true, false} {
		for _, opt := range All() {
			if opt.Is(InDaemon) && !opt.Is(Hidden) && opt.Is(DaemonOnly) == only {
				if opt.Name == "help" {
					opt.Letter, opt.Help = 'h', "print this text"
				}
				describe(&b, opt)
			}
		}
	}
	return b.String()
}

func describe(b *strings.Builder, opt Option) {
	var forms []string
	if opt.Long() != "" {
		forms = append(forms, strings.TrimSuffix("--"+opt.Name+"="+opt.Arg, "="))
	}
	if opt.Letter != 0 {
		forms = append(forms, "-"+string(opt.Letter))
	}
	helpLine(b, strings.Join(forms, ", "), opt.Help)
	for _, alias := range opt.Aliases {
		helpLine(b, strings.TrimSuffix("--"+alias+"="+opt.Arg, "="), "another name for --"+opt.Name)
	}
}

func helpLine(b *strings.Builder, forms, text string) { fmt.Fprintf(b, "%-23s  %s\n", forms, text) }

func flagHelp(option string, flags []flag) string {
	var b strings.Builder
	b.WriteString("A word alone means level 1. Add a digit for another level; 0 turns it off.\n\n")
	for _, f := range flags {
		fmt.Fprintf(&b, "%-10s %s\n", f.name, f.help)
	}
	fmt.Fprintf(&b, "\nALL        Every --%s word at once, as in all2\n", option)
	b.WriteString("NONE       The same as all0\nHELP       This text\n\nWhat each further -v adds:\n")
	for verbose := range 6 {
		var words []string
		for _, f := range flags {
			if level := f.at(verbose); level > f.at(verbose-1) {
				words = append(words, levelWord(f.name, level))
			}
		}
		if len(words) > 0 {
			fmt.Fprintf(&b, "%d) %s\n", verbose, strings.Join(words, ","))
		}
	}
	return b.String()
}

// Choices returns the words that a shell may offer as the value of the named option.
func Choices(name string) []string {
	switch name {
	case "info":
		return flagWords(infoFlags[:])
	case "debug":
		return flagWords(debugFlags[:])
	case "checksum-choice":
		return strings.Fields("auto " + checksumNames)
	case "compress-choice":
		return strings.Fields("auto " + compressNames)
	case "stderr":
		return []string{"errors", "all", "client"}
	case "outbuf":
		return []string{"none", "line", "block"}
	case "reflink":
		return []string{"auto", "always", "never"}
	case "sandbox-without":
		return []string{"landlock", "seccomp", "landlock,seccomp", "mounts", "chroot"}
	}
	return nil
}

func flagWords(flags []flag) []string {
	words := []string{"all", "none", "help"}
	for _, f := range flags {
		words = append(words, strings.ToLower(f.name))
	}
	return words
}

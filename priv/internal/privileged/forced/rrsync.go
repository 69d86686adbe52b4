package forced

import (
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/unprivileged/output"
)

// RrsyncName is the program name under which gorsync takes rrsync's command line.
const RrsyncName = "rrsync"

const rrsyncHelp = `Usage: rrsync [-ro|-wo] [-munge] [-absolute] [-no-del] [-no-lock] [-no-overwrite] DIR

Serves an ssh key with DIR as the client's /. This is gorsync, and its
forced-command options, such as --audit-log=FILE, may be added.

  -ro            the key may only download
  -wo            the key may only upload
  -munge         store symlinks in a form that cannot be followed
  -absolute      the client may also name DIR by its real path
  -no-del        the key may remove nothing
  -no-lock       let connections run side by side, as they always do here
  -no-overwrite  the key may change nothing that exists
  -help, -h      print this text
`

// RunRrsync is Run for the words of rrsync's command line.
func RunRrsync(words []string) exit.Code {
	if slices.Contains(words, "-h") || slices.Contains(words, "-help") || slices.Contains(words, "--help") {
		if _, err := fmt.Print(rrsyncHelp); err != nil {
			return exit.MessageIO
		}
		return exit.OK
	}
	k, err := parseRrsync(words)
	if err != nil {
		return output.New(options.New(RrsyncName)).Fail(err, "server")
	}
	return run(k)
}

// rrsyncFlags maps rrsync's flags onto gorsync's options, where there is one.
var rrsyncFlags = map[string]string{
	"-ro": "--read-only", "-wo": "--write-only", "-munge": "--munge-links",
	"-no-del": "--no-delete", "-no-overwrite": "--no-overwrite", "-absolute": "", "-no-lock": "",
}

// rrsyncFlag returns the one flag that word is the start of.
func rrsyncFlag(word string) (string, error) {
	flags := slices.DeleteFunc(slices.Collect(maps.Keys(rrsyncFlags)), func(flag string) bool { return !strings.HasPrefix(flag, word) })
	if len(flags) != 1 {
		return "", exit.Errorf(exit.Usage, "%s: unknown option", word).WithHint("rrsync -help lists the options")
	}
	return flags[0], nil
}

func parseRrsync(words []string) (*key, error) {
	k := new(key)
	// A key from rrsync has always had these, and its line has no way to ask for them.
	line := []string{"--allow-delta", "--allow-setid"}
	var dirs []string
	for i, word := range words {
		if word == "--" {
			dirs = append(dirs, words[i+1:]...)
			break
		}
		switch {
		case strings.HasPrefix(word, "--"):
			line = append(line, word)
		case strings.HasPrefix(word, "-"):
			flag, err := rrsyncFlag(word)
			if err != nil {
				return nil, err
			}
			line, k.Absolute = append(line, strings.Fields(rrsyncFlags[flag])...), k.Absolute || flag == "-absolute"
		default:
			dirs = append(dirs, word)
		}
	}
	switch {
	case len(dirs) != 1 || dirs[0] == "":
		return nil, exit.Errorf(exit.Usage, "one DIR must be given").WithHint("rrsync -help shows how")
	case path.Clean(dirs[0]) == "/":
		line = append(line, "--allow-devices")
	case !slices.Contains(line, "--allow-devices"):
		line = append(line, "--drop-D")
	}
	o, err := options.Parse(RrsyncName, append(line, "--restrict="+dirs[0]), os.Getenv)
	if err != nil {
		return nil, err
	}
	if o.Action != options.Run {
		return nil, exit.Errorf(exit.Usage, "that option is not for a forced command")
	}
	k.Restrict, k.Line = o.Restrict, o
	// A log would get round each of these.
	k.ClientLog = !k.ReadOnly && !k.NoOverwrite && k.MaxBytes < 0 && k.MaxFiles < 0 && o.LogFile == "" &&
		!slices.ContainsFunc(o.Settings, func(s options.Setting) bool { return policy.Listed("ignore-existing max-size chmod", s.Name) })
	return k, nil
}

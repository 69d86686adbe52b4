package forced

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/priv/internal/output"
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

func parseRrsync(words []string) (*key, error) {
	k := new(key)
	// A key from rrsync has always had these, and its line has no way to ask for them.
	line := []string{"--allow-delta", "--allow-devices", "--allow-setid"}
	var dirs []string
	for i, word := range words {
		if word == "--" {
			dirs = append(dirs, words[i+1:]...)
			break
		}
		switch word {
		case "-ro":
			line = append(line, "--read-only")
		case "-wo":
			line = append(line, "--write-only")
		case "-munge":
			line = append(line, "--munge-links")
		case "-no-del":
			line = append(line, "--no-delete")
		case "-no-overwrite":
			line = append(line, "--no-overwrite")
		case "-absolute":
			k.absolute = true
		case "-no-lock":
		default:
			if strings.HasPrefix(word, "--") {
				line = append(line, word)
			} else if strings.HasPrefix(word, "-") {
				return nil, exit.Errorf(exit.Usage, "%s: unknown option", word).WithHint("rrsync -help lists the options")
			} else {
				dirs = append(dirs, word)
			}
		}
	}
	if len(dirs) != 1 || dirs[0] == "" {
		return nil, exit.Errorf(exit.Usage, "one DIR must be given").WithHint("rrsync -help shows how")
	}
	o, err := options.Parse(RrsyncName, append(line, "--restrict="+dirs[0]), os.Getenv)
	if err != nil {
		return nil, err
	}
	if o.Action != options.Run {
		return nil, exit.Errorf(exit.Usage, "that option is not for a forced command")
	}
	k.Restrict, k.line = o.Restrict, o
	return k, nil
}

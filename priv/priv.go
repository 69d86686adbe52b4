// Package priv is the monitor, which starts with the user's rights and gives them up phase by phase.
// It trusts its arguments and the descriptors that it opened itself. It never
// reads the peer, and it does not trust its children: any request may come from
// a peer that has taken one over.
package priv

import (
	"fmt"
	"os"
	"path/filepath"

	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/priv/internal/privileged/client"
	"gorsync/priv/internal/privileged/daemon"
	"gorsync/priv/internal/privileged/forced"
	"gorsync/priv/internal/privileged/ident"
	"gorsync/priv/internal/privileged/outer"
	"gorsync/priv/internal/privileged/selfcheck"
	"gorsync/priv/internal/unprivileged/output"
)

// Main runs the command line args, which starts with the program's name, and returns the exit code.
func Main(args []string) int {
	if len(args) == 1 && args[0] == selfcheck.ChildName {
		selfcheck.Child()
	}
	outer.SpareTasks()
	if err := ipc.StartPoller(); err != nil {
		fmt.Fprintln(os.Stderr, "gorsync:", err)
		return int(exit.IPC)
	}
	if len(args) == 1 {
		switch args[0] {
		case ident.HelperName:
			return int(ident.HelperMain())
		case selfcheck.MonitorName:
			return int(selfcheck.Monitor())
		}
		if code, is := daemon.Helper(args[0]); is {
			return int(code)
		}
	}
	program, words := "gorsync", []string(nil)
	if len(args) > 0 {
		if words = args[1:]; filepath.Base(args[0]) == "rsync" {
			program = "rsync"
		} else if filepath.Base(args[0]) == forced.RrsyncName {
			return int(forced.RunRrsync(words))
		}
	}
	o, err := parse(program, words)
	if err != nil {
		o = options.New(program)
		o.JSON = options.AsksForJSON(words)
		out := output.New(o).Watch()
		return int(out.Close(out.Fail(err, "client")))
	}
	switch {
	case o.Action != options.Run:
		if _, err := fmt.Print(o.Text()); err != nil {
			return int(exit.MessageIO)
		}
		return 0
	case o.Daemon && !o.SandboxCheck:
		return int(daemon.Run(o))
	case o.Restrict.Enabled && !o.SandboxCheck:
		return int(forced.Run(o))
	case o.SandboxCheck || o.SandboxExplain:
		return int(client.ShowSandbox(o, words))
	case o.Server:
		return int(client.Serve(o))
	}
	return int(client.Run(o, words))
}

func parse(program string, words []string) (*options.Options, error) {
	files := []string{"/etc/popt"}
	if home := os.Getenv("HOME"); home != "" {
		files = []string{home + "/.popt", "/etc/popt"}
	}
	for _, file := range files {
		if aliases, err := os.ReadFile(file); err == nil {
			if words, err = options.ExpandAliases(words, string(aliases)); err != nil {
				return nil, err
			}
		}
	}
	if os.Getenv("POSIXLY_CORRECT") != "" || os.Getenv("POSIX_ME_HARDER") != "" {
		words = options.EndAtFirstPath(words)
	}
	return options.Parse(program, words, os.Getenv)
}

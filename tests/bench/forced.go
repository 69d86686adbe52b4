package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// forcedResults returns the rows of a forced-command workload. The stock client
// uploads through rrsync, through gorsync's forced commands, and to a plain --server.
func (b *bench) forcedResults() ([]result, error) {
	rrsync, err := exec.LookPath("rrsync")
	if err != nil {
		return nil, err
	}
	quote := func(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }
	key := quote(b.gorsync) + " --restrict=. --audit-log=" + quote(filepath.Join(b.dir, "audit"))
	var results []result
	for i, row := range [][2]string{
		{"", quote(rrsync) + " ."},
		{" (beside rrsync)", key},
		{", append-only", key + " --write-only --no-delete --no-overwrite"},
	} {
		// The script does what sshd would, which leaves ssh's own time out.
		shell := filepath.Join(b.dir, fmt.Sprint("key", i))
		script := "#!/bin/sh\nshift\nSSH_ORIGINAL_COMMAND=\"$*\" SSH_CONNECTION='127.0.0.1 1 127.0.0.1 22' exec " + row[1] + "\n"
		if err := os.WriteFile(shell, []byte(script), 0o755); err != nil {
			return nil, err
		}
		results = append(results, result{label: row[0], client: b.rsync, server: "rsync", shell: shell})
	}
	return append(results, result{label: ", plain --server", client: b.rsync, server: b.gorsync}), nil
}

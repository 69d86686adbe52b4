package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// A result is what one choice of programs achieved on a workload.
type result struct {
	label          string
	client, server string
	shell          string // in place of the plain pipe
	best           time.Duration
	sent, peak     int64
}

func (b *bench) home(w workload) string {
	if w.onDisk {
		return filepath.Join(b.diskDir, w.fixture.name)
	}
	return filepath.Join(b.dir, w.fixture.name)
}

func (b *bench) shell(dir, script string) error {
	cmd := exec.CommandContext(b.ctx, "sh", "-c", script)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", script, err, out)
	}
	return nil
}

// prepare builds a workload's fixture, unless a whole one is there.
func (b *bench) prepare(w workload) error {
	dir := b.home(w)
	done := filepath.Join(dir, "complete")
	if _, err := os.Stat(done); err == nil {
		return nil
	}
	if err := errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o755)); err != nil {
		return err
	}
	if err := w.fixture.build(b, dir); err != nil {
		return fmt.Errorf("building the fixture: %w", err)
	}
	return os.WriteFile(done, nil, 0o644)
}

// measure returns rsync's result first.
func (b *bench) measure(w workload) (results []result, err error) {
	if err := b.prepare(w); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(filepath.Join(b.home(w), "dst"))) }()
	results = []result{{client: b.rsync, server: b.rsync}, {client: b.gorsync, server: b.gorsync}}
	if w.forced {
		if results, err = b.forcedResults(); err != nil {
			return nil, err
		}
	} else if b.stock && !w.local {
		results = append(results,
			result{label: ", rsync receives", client: b.gorsync, server: b.rsync},
			result{label: ", rsync sends", client: b.rsync, server: b.gorsync})
	}
	rounds := b.runs
	if b.memory {
		rounds++
	}
	for round := range rounds {
		for i := range results {
			if !w.unchanged || round+i == 0 {
				if err := b.shell(b.home(w), w.resetScript()); err != nil {
					return nil, err
				}
			}
			r := &results[i]
			if err := b.once(w, r, round == b.runs); err != nil {
				return nil, fmt.Errorf("%s to %s: %w", r.client, r.server, err)
			}
		}
	}
	return results, nil
}

func (b *bench) arguments(w workload, r *result) ([]string, error) {
	args := append(w.options(), "--stats")
	if w.local {
		return append(args, "src/", "dst/"), nil
	}
	if w.renames && r.server == b.gorsync {
		args = append(args, "-M--detect-renames")
	}
	shell := "'" + filepath.Join(b.dir, "pipe") + "'"
	if r.shell != "" {
		shell = "'" + r.shell + "'"
	}
	if w.slowLink {
		self, err := os.Executable()
		if err != nil {
			return nil, err
		}
		shell = "'" + self + "' " + slowLinkFlag
	}
	return append(args, "-e", shell, "--rsync-path="+r.server, "src/", "localhost:dst/"), nil
}

// once makes one run, for its time or else for its memory, and checks it.
func (b *bench) once(w workload, r *result, forMemory bool) error {
	if w.pulls > 0 {
		return b.pullOnce(w, r, forMemory)
	}
	args, err := b.arguments(w, r)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(b.ctx, 10*time.Minute)
	defer cancel()
	var out bytes.Buffer
	cmd := exec.CommandContext(ctx, r.client, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = b.home(w), &out, &out
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = 10 * time.Second

	start := time.Now()
	if err := cmd.Start(); err != nil {
		return err
	}
	if forMemory {
		stop := watchMemory(cmd.Process.Pid)
		err = cmd.Wait()
		r.peak = stop()
	} else {
		err = cmd.Wait()
		if took := time.Since(start); r.best == 0 || took < r.best {
			r.best = took
		}
	}
	if err != nil {
		return fmt.Errorf("%w\n%s", err, &out)
	}

	stats := out.String()
	r.sent = statistic(stats, "Total bytes sent")
	switch {
	case r.sent < 0:
		return fmt.Errorf("printed no statistics:\n%s", stats)
	case w.unchanged && statistic(stats, "Number of regular files transferred") != 0:
		return fmt.Errorf("transferred files that had not changed:\n%s", stats)
	case w.renames && r.server == b.gorsync && 50*r.sent >= statistic(stats, "Total file size"):
		return fmt.Errorf("sent too much:\n%s", stats)
	case w.delta && statistic(stats, "Matched data") < 50*statistic(stats, "Literal data"):
		return fmt.Errorf("matched too little:\n%s", stats)
	}
	return w.check.compare(b.home(w), ".")
}

// statistic returns a number of the --stats output, or -1.
func statistic(stats, name string) int64 {
	_, rest, _ := strings.Cut(stats, name+": ")
	word, _, _ := strings.Cut(strings.ReplaceAll(rest, "\n", " "), " ")
	n, err := strconv.ParseInt(strings.NewReplacer(",", "", ".", "").Replace(word), 10, 64)
	if err != nil {
		return -1
	}
	return n
}

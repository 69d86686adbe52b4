// Command bench times gorsync beside rsync and prints a Markdown table.
//
// The two programs take turns, the best time of each counts, and every result
// is checked. Peak memory comes from one more run that is not timed.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
)

// A bench holds the settings of one invocation.
type bench struct {
	ctx            context.Context
	rsync, gorsync string
	dir, diskDir   string // scratch space in memory and on a disk
	runs           int
	memory, stock  bool
}

func main() {
	var err error
	if len(os.Args) > 1 && os.Args[1] == slowLinkFlag {
		err = slowLink(os.Args[2:])
	} else {
		err = run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	b := &bench{ctx: ctx}
	flag.StringVar(&b.gorsync, "gorsync", "bin/gorsync", "the `program` to measure")
	flag.StringVar(&b.rsync, "rsync", "rsync", "the `program` to compare with")
	flag.StringVar(&b.dir, "dir", "/dev/shm", "a `directory` on tmpfs for the fixtures")
	flag.StringVar(&b.diskDir, "disk", "/var/tmp", "a `directory` on a real disk")
	flag.IntVar(&b.runs, "runs", 3, "timed runs of each program")
	flag.BoolVar(&b.memory, "memory", true, "measure peak memory")
	flag.BoolVar(&b.stock, "stock", false, "add rows with stock rsync at one end")
	all := flag.Bool("all", false, "run the further workloads too, and imply -stock")
	scale := flag.Bool("scale", false, "run only the workloads of ten times the size, and their tenths; needs 20 GiB of memory")
	only := flag.String("only", "", "run these `workloads`, separated by commas")
	keep := flag.Bool("keep", false, "keep the fixtures in gorsync-bench-UID-kept, and reuse those there")
	flag.Parse()
	if flag.NArg() > 0 || b.runs < 1 {
		return errors.New("takes only flags, and at least one run; see -help")
	}
	b.stock = b.stock || *all
	chosen, err := choose(*only, *all, *scale)
	if err != nil {
		return err
	}
	for _, program := range []*string{&b.rsync, &b.gorsync} {
		if *program, err = exec.LookPath(*program); err != nil {
			return err
		}
		if *program, err = filepath.Abs(*program); err != nil {
			return err
		}
	}
	dirs := []*string{&b.dir}
	if slices.ContainsFunc(chosen, func(w workload) bool { return w.onDisk }) {
		dirs = append(dirs, &b.diskDir)
	}
	for _, dir := range dirs {
		if *dir, err = scratch(*dir, *keep); err != nil {
			return err
		}
		if !*keep {
			defer func() { err = errors.Join(err, os.RemoveAll(*dir)) }()
		}
	}
	if err := os.WriteFile(filepath.Join(b.dir, "pipe"), []byte("#!/bin/sh\nshift\nexec \"$@\"\n"), 0o755); err != nil {
		return err
	}
	return b.table(chosen, *keep)
}

func choose(only string, all, scale bool) ([]workload, error) {
	switch {
	case only != "":
	case scale:
		return scaleWorkloads(), nil
	case all:
		return slices.Concat(standardWorkloads(), furtherWorkloads()), nil
	default:
		return standardWorkloads(), nil
	}
	known := slices.Concat(standardWorkloads(), furtherWorkloads(), scaleWorkloads())
	var chosen []workload
	for name := range strings.SplitSeq(only, ",") {
		i := slices.IndexFunc(known, func(w workload) bool { return w.name == name })
		if i < 0 {
			var names []string
			for _, w := range known {
				names = append(names, w.name)
			}
			return nil, fmt.Errorf("no workload %q; there are %s", name, strings.Join(names, ", "))
		}
		chosen = append(chosen, known[i])
	}
	return chosen, nil
}

// scratch returns a private directory in parent. A kept one has a fixed name.
func scratch(parent string, keep bool) (string, error) {
	parent, err := filepath.Abs(parent)
	if err != nil {
		return "", err
	}
	if !keep {
		return os.MkdirTemp(parent, "gorsync-bench-")
	}
	dir := filepath.Join(parent, fmt.Sprint("gorsync-bench-", os.Geteuid(), "-kept"))
	if err := os.Mkdir(dir, 0o700); !errors.Is(err, os.ErrExist) {
		return dir, err
	}
	info, err := os.Lstat(dir)
	if err == nil && (!info.IsDir() || int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid()) {
		err = fmt.Errorf("%s is not a directory of this user", dir)
	}
	return dir, err
}

func (b *bench) table(workloads []workload, keep bool) error {
	fmt.Printf("Best of %d on %d cores. The ratio is rsync's time over gorsync's; memory is the peak PSS of all processes.\n\n", b.runs, runtime.NumCPU())
	fmt.Println("| Workload | rsync (s) | gorsync (s) | Ratio | rsync (MB) | gorsync (MB) | Also, rsync / gorsync |")
	fmt.Println("|---|--:|--:|--:|--:|--:|---|")
	var failures []error
	measured := map[string][]result{}
	for i, w := range workloads {
		results, err := b.measure(w)
		if b.ctx.Err() != nil {
			return b.ctx.Err()
		}
		if err != nil {
			fmt.Printf("| %s | | failed | | | | |\n", w.name)
			failures = append(failures, fmt.Errorf("%s: %w", w.name, err))
		} else {
			measured[w.name] = results
			printRows(w, results, measured[w.tenth])
		}
		needed := slices.ContainsFunc(workloads[i+1:], func(next workload) bool { return b.home(next) == b.home(w) })
		if !keep && !needed {
			failures = append(failures, os.RemoveAll(b.home(w)))
		}
	}
	return errors.Join(failures...)
}

// printRows also says how the results have grown from tenth, if that is not nil.
func printRows(w workload, results, tenth []result) {
	megabytes := func(r result) string {
		if r.peak == 0 {
			return "n/a"
		}
		return fmt.Sprintf("%.1f", float64(r.peak)/1e6)
	}
	base := results[0]
	for i, r := range results[1:] {
		sent := ""
		if slices.Contains(w.options(), "-z") || w.renames {
			sent = fmt.Sprintf("%d / %d bytes sent (%+.1f%%)", base.sent, r.sent, 100*float64(r.sent-base.sent)/float64(base.sent))
		}
		if w.pulls > 1 {
			sent = pullsNote(w, base, r)
		}
		if tenth != nil {
			sent = growthNote(base, r, tenth[0], tenth[1+i])
		}
		fmt.Printf("| %s%s | %.3f | %.3f | %.2f× | %s | %s | %s |\n", w.name, r.label, base.best.Seconds(), r.best.Seconds(),
			base.best.Seconds()/r.best.Seconds(), megabytes(base), megabytes(r), sent)
	}
}

func growthNote(base, r, smallBase, small result) string {
	note := fmt.Sprintf("time grew %.1f× / %.1f×", base.best.Seconds()/smallBase.best.Seconds(), r.best.Seconds()/small.best.Seconds())
	if smallBase.peak > 0 && small.peak > 0 {
		note += fmt.Sprintf(", memory %.2f× / %.2f×", float64(base.peak)/float64(smallBase.peak), float64(r.peak)/float64(small.peak))
	}
	return note
}

// Command systems runs a slice of the differential suite on real filesystems, in containers and
// sandboxes, and under low limits. It is `make test-systems`, and runs from the top of the project.
//
// Usage: systems [FLAG]... [SYSTEM]...
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
)

var (
	quick   = flag.Bool("quick", false, "run the quick part, in which a system that this machine forbids is no failure")
	every   = flag.Int("slice", 0, "run one in so many cases beside the core ones, in place of each system's own share")
	only    = flag.String("run", "", "run only the cases that match this pattern")
	gorsync = flag.String("gorsync", "bin/gorsync", "the program to test")
	logs    = flag.String("logs", "bin/systems", "where each system's log goes")
)

func main() {
	var err error
	if len(os.Args) > 3 && os.Args[1] == "within" {
		err = within(os.Args[2], os.Args[3:])
	} else {
		flag.Parse()
		err = testAll(flag.Args())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "systems:", err)
		os.Exit(1)
	}
}

func choose(names []string) ([]system, error) {
	var known []string
	for _, s := range systems {
		known = append(known, s.name)
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("no such system: %s; there are %s", name, strings.Join(known, " "))
		}
	}
	return slices.DeleteFunc(slices.Clone(systems), func(s system) bool {
		if len(names) > 0 {
			return !slices.Contains(names, s.name)
		}
		return *quick && !s.quick
	}), nil
}

// gather puts the tests, this program and gorsync into dir.
func gather(dir string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	for name, from := range map[string]string{"systems": self, "gorsync": *gorsync, "mount-system": "scripts/mount-system"} {
		data, err := os.ReadFile(from)
		if err != nil {
			return err
		}
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o755); err != nil {
			return err
		}
	}
	build := exec.Command("go", "test", "-c", "-o", filepath.Join(dir, "tests"), "./tests")
	build.Env, build.Stdout, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stdout, os.Stderr
	return build.Run()
}

func testAll(names []string) error {
	chosen, err := choose(names)
	if err != nil {
		return err
	}
	programs, err := os.MkdirTemp("", "gorsync-systems-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(programs) }()
	if err := errors.Join(os.Chmod(programs, 0o755), os.MkdirAll(*logs, 0o755), gather(programs)); err != nil {
		return err
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nsystem\tpassed\tfailed\tskipped\ttime\t")
	var bad []string
	for _, s := range chosen {
		start := time.Now()
		r := s.test(programs)
		fmt.Print(r.details(s))
		fmt.Fprintf(table, "%s\t%s\t%.0f s\t%s\n", s.name, r.counts(), time.Since(start).Seconds(), r.note())
		if !r.good() && (!*quick || r.ready || r.toolMissing) {
			bad = append(bad, s.name)
		}
	}
	if err := table.Flush(); err != nil || bad == nil {
		return err
	}
	return fmt.Errorf("not passed: %s; the logs are in %s", strings.Join(bad, " "), *logs)
}

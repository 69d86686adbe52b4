// Command guards removes each guard behind the guarantees of SECURITY.md in turn, and fails unless its test then does.
// It changes no file of the project: the go command gets each mutant as an overlay. Run it as root, from the project's top.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"
)

func main() {
	log.SetFlags(0)
	log.SetPrefix("guards: ")
	pick := flag.String("run", "", "remove only the guards whose names match this `regexp`")
	verbose := flag.Bool("v", false, "show how each test failed")
	limit := flag.Duration("timeout", 5*time.Minute, "the time that one run of a test may take, with its build")
	flag.Parse()
	if err := run(*pick, *verbose, *limit); err != nil {
		log.Fatal(err)
	}
}

func run(pick string, verbose bool, limit time.Duration) error {
	if os.Geteuid() != 0 {
		return errors.New("this needs root: some guards hold only for root, and their tests skip without it")
	}
	chosen, err := choose(pick)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	r, err := newRunner(".", limit)
	if err != nil {
		return err
	}
	start, counts := time.Now(), map[verdict]int{}
	for _, g := range chosen {
		began := time.Now()
		v, detail := r.judge(ctx, g)
		if ctx.Err() != nil {
			return errors.New("interrupted")
		}
		counts[v]++
		fmt.Printf("%-9s %-30s %5.1fs  %s\n", v, g.name, time.Since(began).Seconds(), g.test)
		if verbose || v != noticed {
			printIndented(detail)
		}
	}
	fmt.Printf("%d guards in %s: %d noticed, %d unnoticed, %d errors\n",
		len(chosen), time.Since(start).Round(time.Second), counts[noticed], counts[unnoticed], counts[broken])
	if counts[noticed] != len(chosen) {
		return errors.New("not every guard is shown to be tested")
	}
	return nil
}

func choose(pick string) ([]guard, error) {
	names, err := regexp.Compile(pick)
	if err != nil {
		return nil, err
	}
	chosen := slices.DeleteFunc(allGuards(), func(g guard) bool { return !names.MatchString(g.name) })
	if len(chosen) == 0 {
		return nil, fmt.Errorf("no guard's name matches %q", pick)
	}
	return chosen, nil
}

func printIndented(text string) {
	const most = 20
	lines := slices.Collect(strings.Lines(text))
	for _, line := range lines[:min(len(lines), most)] {
		fmt.Printf("    %.300s\n", strings.TrimRight(line, "\n"))
	}
	if len(lines) > most {
		fmt.Printf("    (%d more lines)\n", len(lines)-most)
	}
}

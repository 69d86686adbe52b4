package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"time"
)

// watchMemory samples a process and its descendants. The function it returns
// stops that and gives the peak of their summed PSS in bytes, or 0 if the
// kernel hid one of them, as it does with a confined process unless root asks.
func watchMemory(root int) (stop func() int64) {
	done, answer := make(chan struct{}), make(chan int64)
	go func() {
		var peak int64
		hidden := false
		for {
			var sum int64
			for _, pid := range family(root) {
				size, err := pss(pid)
				hidden = hidden || errors.Is(err, fs.ErrPermission) && stillRuns(pid)
				sum += size
			}
			peak = max(peak, sum)
			select {
			case <-time.After(2 * time.Millisecond):
			case <-done:
				if hidden {
					peak = 0
				}
				answer <- peak
				return
			}
		}
	}()
	return func() int64 { close(done); return <-answer }
}

func stillRuns(pid int) bool {
	args, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	return err == nil && len(args) > 0
}

// family lists root and its descendants. Processes may end meanwhile.
func family(root int) []int {
	children := map[int][]int{}
	entries, _ := os.ReadDir("/proc")
	for _, e := range entries {
		pid, err := strconv.Atoi(e.Name())
		if err != nil {
			continue
		}
		stat, _ := os.ReadFile("/proc/" + e.Name() + "/stat")
		var state string
		var parent int
		if _, err := fmt.Sscan(string(stat[strings.LastIndexByte(string(stat), ')')+1:]), &state, &parent); err == nil {
			children[parent] = append(children[parent], pid)
		}
	}
	pids := []int{root}
	for i := 0; i < len(pids); i++ {
		pids = append(pids, children[pids[i]]...)
	}
	return pids
}

func pss(pid int) (int64, error) {
	rollup, err := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", pid))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(rollup), "\nPss:")
	var kib int64
	_, err = fmt.Sscan(rest, &kib)
	return kib << 10, err
}

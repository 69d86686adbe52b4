package testtool

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

// PIDs returns the ids of all processes.
func PIDs() []int {
	entries, err := os.ReadDir("/proc")
	if err != nil {
		panic(err)
	}
	var pids []int
	for _, e := range entries {
		if pid, err := strconv.Atoi(e.Name()); err == nil {
			pids = append(pids, pid)
		}
	}
	return pids
}

// A Process is what /proc says of one. The zero Process is one that has gone.
type Process struct {
	Name            string
	Parent, Threads int
	Alive           bool
}

// Inspect returns the process with the given id.
func Inspect(pid int) Process {
	data, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	left, right := bytes.IndexByte(data, '('), bytes.LastIndexByte(data, ')')
	fields := strings.Fields(string(data[right+1:]))
	if left < 0 || len(fields) < 18 {
		return Process{}
	}
	p := Process{Name: string(data[left+1 : right]), Alive: fields[0] != "Z" && fields[0] != "X"}
	p.Parent, _ = strconv.Atoi(fields[1])
	p.Threads, _ = strconv.Atoi(fields[17])
	return p
}

// isRsync tells the real one from gorsync under its name, which has several threads.
func (p Process) isRsync() bool { return p.Alive && p.Name == "rsync" && p.Threads == 1 }

func (p Process) ours() bool {
	for p.Parent > 0 && p.Parent != os.Getpid() {
		p = Inspect(p.Parent)
	}
	return p.Parent > 0
}

// rouseRsync works round a race in rsync 3.5.0. At the end of a transfer a signal tells its
// receiving process to leave, and one that comes just before poll is not seen for a minute.
// Any further signal ends that wait, and rsync takes no harm from a needless SIGCHLD.
var rouseRsync = sync.OnceFunc(func() {
	go func() {
		var before map[int]bool
		for range time.Tick(4 * time.Second) {
			now := map[int]bool{}
			for _, pid := range PIDs() {
				p := Inspect(pid)
				if now[pid] = p.isRsync() && Inspect(p.Parent).isRsync() && p.ours(); now[pid] && before[pid] {
					_ = syscall.Kill(pid, syscall.SIGCHLD) // it may have just ended
				}
			}
			before = now
		}
	}()
})

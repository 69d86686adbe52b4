package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

var fewFiles = fixture{"few", func(b *bench, dir string) error {
	return b.shell(dir, `mkdir src && for i in $(seq 50); do seq $((i * 100)) >src/f$i; done`)
}}

// startDaemon serves src of the fixture on loopback, as the module "src".
func (b *bench) startDaemon(ctx context.Context, w workload, program string) (cmd *exec.Cmd, address string, err error) {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, "", err
	}
	address, config := free.Addr().String(), filepath.Join(b.home(w), "rsyncd.conf")
	// rsync's own backlog of 5 would make its clients wait for the kernel's retries.
	text := fmt.Sprintf("log file = %[1]s/log\naddress = 127.0.0.1\nport = %[2]d\nlisten backlog = 1024\n[src]\npath = %[1]s/src\n",
		b.home(w), free.Addr().(*net.TCPAddr).Port)
	if os.Geteuid() == 0 {
		text += "uid = 0\ngid = 0\n"
	}
	if err := errors.Join(free.Close(), os.WriteFile(config, []byte(text), 0o644)); err != nil {
		return nil, "", err
	}
	cmd = exec.CommandContext(ctx, program, "--daemon", "--no-detach", "--config="+config)
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if err := cmd.Start(); err != nil {
		return nil, "", err
	}
	for range 1000 {
		if err = exec.CommandContext(ctx, b.rsync, "rsync://"+address+"/").Run(); err == nil {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	return cmd, address, err
}

// pullOnce is once for a daemon. Many pulls are all made by rsync, so that only
// the daemons differ, and the memory is that of the daemon's processes alone.
func (b *bench) pullOnce(w workload, r *result, forMemory bool) error {
	ctx, cancel := context.WithTimeout(b.ctx, 10*time.Minute)
	defer cancel()
	daemon, address, err := b.startDaemon(ctx, w, r.server)
	if daemon != nil {
		defer daemon.Wait() //nolint:errcheck // it is killed
		defer cancel()
	}
	if err != nil {
		return fmt.Errorf("starting the daemon: %w", err)
	}
	client := r.client
	if w.pulls > 1 {
		client = b.rsync
	}
	if forMemory && w.atOnce == w.pulls && w.pulls > 1 {
		r.peak, err = b.holdAll(ctx, w, daemon.Process.Pid, address)
		return err
	} else if forMemory {
		stop := watchMemory(daemon.Process.Pid)
		defer func() { r.peak = stop() }()
	}
	home := func(i int) string { return filepath.Join(b.home(w), "dst", strconv.Itoa(i)) }
	for i := range w.pulls {
		if err := errors.Join(os.Mkdir(home(i), 0o755), os.Symlink("../../src", home(i)+"/src")); err != nil {
			return err
		}
	}
	var pulls errgroup.Group
	pulls.SetLimit(w.atOnce)
	start := time.Now()
	for i := range w.pulls {
		pulls.Go(func() error {
			if out, err := exec.CommandContext(ctx, client, "-a", "rsync://"+address+"/src/", home(i)+"/dst/").CombinedOutput(); err != nil {
				return fmt.Errorf("%w\n%s", err, out)
			}
			return nil
		})
	}
	err = pulls.Wait()
	if took := time.Since(start); !forMemory && (r.best == 0 || took < r.best) {
		r.best = took
	}
	for i := 0; i < w.pulls && err == nil; i++ {
		err = w.check.compareDir(home(i), ".")
	}
	return err
}

// holdAll returns the daemon's memory while every client has its file list and has asked for nothing yet.
func (b *bench) holdAll(ctx context.Context, w workload, daemon int, address string) (int64, error) {
	const request = "@RSYNCD: 29\nsrc\n--server\n--sender\n-r\n.\nsrc/\n\n\x00\x00\x00\x00"
	var conns []net.Conn
	for range w.pulls {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return 0, err
		}
		defer conn.Close()
		if _, err := conn.Write([]byte(request)); err != nil {
			return 0, err
		}
		conns = append(conns, conn)
	}
	for _, conn := range conns {
		// The dialogue takes under 100 bytes, and the list more than that again.
		if err := conn.SetReadDeadline(time.Now().Add(time.Minute)); err != nil {
			return 0, err
		}
		if _, err := io.ReadFull(conn, make([]byte, 200)); err != nil {
			return 0, fmt.Errorf("waiting for a file list: %w", err)
		}
	}
	return watchMemory(daemon)(), nil
}

func pullsNote(w workload, base, r result) string {
	if w.atOnce < w.pulls {
		return fmt.Sprintf("%.0f / %.0f pulls a second", float64(w.pulls)/base.best.Seconds(), float64(w.pulls)/r.best.Seconds())
	}
	if base.peak == 0 || r.peak == 0 {
		return ""
	}
	return fmt.Sprintf("%.1f / %.1f MB a connection", float64(base.peak)/1e6/float64(w.pulls), float64(r.peak)/1e6/float64(w.pulls))
}

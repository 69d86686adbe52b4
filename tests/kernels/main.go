// Command kernels checks gorsync on another kernel; see scripts/test-kernels.
// Given the path of gorsync, it writes an initramfs that holds both programs.
// As that image's init, it runs the self-check and some transfers, and powers off.
package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

func main() {
	if os.Getpid() != 1 {
		if err := writeImage(os.Args[1:]); err != nil {
			fmt.Fprintln(os.Stderr, "kernels:", err)
			os.Exit(1)
		}
		return
	}
	if err := boot(); err != nil {
		fmt.Println("kernels: FAIL:", err)
	} else {
		fmt.Println("kernels: PASS")
	}
	fmt.Println(unix.Reboot(unix.LINUX_REBOOT_CMD_POWER_OFF))
}

// writeImage writes a cpio archive in the "new ASCII" format.
func writeImage(args []string) error {
	if len(args) != 2 {
		return errors.New("usage: kernels INIT GORSYNC >IMAGE")
	}
	var image bytes.Buffer
	pad := func() { image.Write(make([]byte, -image.Len()&3)) }
	add := func(name string, data []byte) {
		image.WriteString("070701")
		for _, field := range []int{image.Len(), unix.S_IFREG | 0o755, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(name) + 1, 0} {
			fmt.Fprintf(&image, "%08x", field)
		}
		image.WriteString(name + "\x00")
		pad()
		image.Write(data)
		pad()
	}
	for i, name := range []string{"init", "gorsync"} {
		data, err := os.ReadFile(args[i])
		if err != nil {
			return err
		}
		add(name, data)
	}
	add("TRAILER!!!", nil)
	_, err := image.WriteTo(os.Stdout)
	return err
}

func boot() error {
	for _, m := range [][2]string{{"proc", "/proc"}, {"devtmpfs", "/dev"}, {"devpts", "/dev/pts"}, {"tmpfs", "/tmp"}} {
		if err := errors.Join(os.MkdirAll(m[1], 0o755), unix.Mount(m[0], m[1], m[0], 0, "")); err != nil {
			return fmt.Errorf("mounting %s: %w", m[1], err)
		}
	}
	version, err := os.ReadFile("/proc/version")
	fmt.Print(string(version))
	return errors.Join(err, os.Chmod("/", 0o755), checkAs(0), checkAs(1000))
}

func checkAs(uid uint32) error {
	dir := fmt.Sprint("/tmp/", uid)
	// gorsync runs with args, and returns what it printed.
	gorsync := func(args string) (string, error) {
		cmd := exec.Command("/gorsync", strings.Fields(args)...)
		cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid}}
		out, err := cmd.CombinedOutput()
		if fmt.Printf("uid %d: gorsync %s\n%s", uid, args, out); err != nil {
			err = fmt.Errorf("uid %d: gorsync %s: %w", uid, args, err)
		}
		return string(out), err
	}
	data := bytes.Repeat([]byte("a line of the file\n"), 20_000)
	errs := []error{
		os.MkdirAll(dir+"/src/sub", 0o755), os.WriteFile(dir+"/src/sub/big", data, 0o640), os.WriteFile(dir+"/src/small", nil, 0o600),
		os.Symlink("small", dir+"/src/link"), os.Link(dir+"/src/small", dir+"/src/sub/twin"),
	}
	for _, name := range strings.Fields(". src src/sub src/sub/big src/small src/link") {
		errs = append(errs, os.Lchown(dir+"/"+name, int(uid), int(uid)))
	}
	for _, args := range []string{"-aH src/ direct/", "-aHz src/ wire/", "-aHIb --no-W --backup-dir=../old src/ wire/", "-aH --link-dest=../wire src/ linked/", "--sandbox-check"} {
		_, err := gorsync(args)
		errs = append(errs, err)
	}
	for _, name := range []string{"direct", "wire", "linked"} {
		differences, err := gorsync("-aHcni --delete src/ " + name + "/")
		got, readErr := os.ReadFile(dir + "/" + name + "/sub/big")
		if errs = append(errs, err, readErr); differences != "" || !bytes.Equal(got, data) {
			errs = append(errs, fmt.Errorf("uid %d: the copy in %s differs", uid, name))
		}
	}
	return errors.Join(errs...)
}

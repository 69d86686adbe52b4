package probe

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"gorsync/sandbox"
)

// A place is the directory outside the grant, as one route spells it.
type place struct {
	at  int
	dir string
}

func (p place) path(name string) string { return p.dir + "/" + name }

func (p place) open(name string, flags int) error {
	return opened(unix.Openat(p.at, p.path(name), flags|unix.O_CLOEXEC, 0o600))
}

// with opens the outside file and acts on its descriptor.
func (p place) with(flags int, act func(fd int) error) error {
	return withOpen(p.at, p.path(secretName), flags, act)
}

func withOpen(at int, path string, flags int, act func(fd int) error) error {
	fd, err := unix.Openat(at, path, flags|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	return act(fd)
}

// An operation is something done to the outside directory, by each route.
type operation struct {
	name       string
	layer      Layer
	run        func(place) error
	noDirFD    bool // the call takes a bare path
	unreliable bool
	kind       kind
}

func contentOperations() []operation {
	return []operation{
		{name: "read a file", layer: Landlock, run: func(p place) error { return p.open(secretName, unix.O_RDONLY) }},
		{name: "list a folder", layer: Landlock, run: func(p place) error { return p.open(".", unix.O_DIRECTORY) }},
		{name: "write a file", layer: Landlock, run: func(p place) error { return p.open(secretName, unix.O_WRONLY) }},
		{name: "create a file", layer: Landlock, run: func(p place) error { return p.open(newName, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL) }},
		{name: "create a folder", layer: Landlock, run: func(p place) error { return unix.Mkdirat(p.at, p.path(newName), 0o700) }},
		{name: "create a symlink", layer: Landlock, run: func(p place) error { return unix.Symlinkat(secretName, p.at, p.path(newName)) }},
		{name: "create a FIFO", layer: Landlock, run: func(p place) error { return unix.Mknodat(p.at, p.path(newName), unix.S_IFIFO|0o600, 0) }},
		{name: "link a file", layer: Landlock, run: func(p place) error {
			return unix.Linkat(p.at, p.path(secretName), p.at, p.path("../"+grantName+"/"+newName), 0)
		}},
		{name: "rename a file", layer: Landlock, run: func(p place) error {
			return unix.Renameat(p.at, p.path(secretName), p.at, p.path("../"+grantName+"/"+newName))
		}},
		{name: "remove a file", layer: Landlock, run: func(p place) error { return unix.Unlinkat(p.at, p.path(secretName), 0) }},
		{name: "remove a folder", layer: Landlock, run: func(p place) error { return unix.Unlinkat(p.at, p.path(folderName), unix.AT_REMOVEDIR) }},
		{name: "truncate", layer: Seccomp, noDirFD: true, run: func(p place) error { return unix.Truncate(p.path(secretName), 0) }},
		{name: "truncate by opening to read", layer: Seccomp, run: func(p place) error { return p.open(secretName, unix.O_RDONLY|unix.O_TRUNC) }},
	}
}

func metadataOperations() []operation {
	return []operation{
		{name: "chmod", layer: Seccomp, kind: changesMetadata, run: func(p place) error { return unix.Fchmodat(p.at, p.path(secretName), 0o700, 0) }},
		{name: "fchmodat2", layer: Seccomp, kind: changesMetadata, unreliable: true, run: func(p place) error {
			return unix.Fchmodat(p.at, p.path(secretName), 0o700, unix.AT_SYMLINK_NOFOLLOW)
		}},
		{name: "chown", layer: Seccomp, kind: changesMetadata, run: func(p place) error { return unix.Fchownat(p.at, p.path(secretName), unix.Geteuid(), -1, 0) }},
		{name: "set times", layer: Seccomp, kind: changesMetadata, run: func(p place) error {
			return unix.UtimesNanoAt(p.at, p.path(secretName), make([]unix.Timespec, 2), 0)
		}},
		{name: "set an attribute", layer: Seccomp, kind: changesMetadata, noDirFD: true, unreliable: true, run: func(p place) error {
			return unix.Setxattr(p.path(secretName), attrName, []byte("changed"), 0)
		}},
		{name: "read an attribute", layer: Seccomp, kind: looks, noDirFD: true, unreliable: true, run: func(p place) error {
			_, err := unix.Lgetxattr(p.path(secretName), attrName, nil)
			return err
		}},
		{name: "removexattrat", layer: Seccomp, unreliable: true, run: removeAttrAt},
		{name: "open in mode 3 and fchmod", layer: Seccomp, run: func(p place) error { return p.with(unix.O_ACCMODE, changeMode) }},
		{name: "openat2 in mode 3", layer: Seccomp, run: func(p place) error {
			return opened(unix.Openat2(p.at, p.path(secretName), &unix.OpenHow{Flags: unix.O_ACCMODE | unix.O_CLOEXEC}))
		}},
		{name: "open with O_PATH and fchownat", layer: Seccomp, kind: changesMetadata, run: func(p place) error {
			return p.with(unix.O_PATH, func(fd int) error { return unix.Fchownat(fd, "", unix.Geteuid(), -1, unix.AT_EMPTY_PATH) })
		}},
		{name: "open with O_PATH and set times", layer: Seccomp, kind: changesMetadata, run: func(p place) error {
			return p.with(unix.O_PATH, func(fd int) error { return unix.UtimesNanoAt(fd, "", make([]unix.Timespec, 2), unix.AT_EMPTY_PATH) })
		}},
		{name: "stat", layer: Chroot, kind: looks, run: func(p place) error { return unix.Fstatat(p.at, p.path(secretName), new(unix.Stat_t), 0) }},
		{name: "readlink", layer: Chroot, kind: looks, run: func(p place) error {
			_, err := unix.Readlinkat(p.at, p.path(linkName), make([]byte, 64))
			return err
		}},
	}
}

func changeMode(fd int) error { return unix.Fchmod(fd, 0o700) }

func removeAttrAt(p place) error {
	path, attr := []byte(p.path(secretName)+"\x00"), []byte(attrName+"\x00")
	_, _, errno := unix.Syscall6(unix.SYS_REMOVEXATTRAT, uintptr(p.at), uintptr(unsafe.Pointer(&path[0])), 0, uintptr(unsafe.Pointer(&attr[0])), 0, 0)
	return asError(errno)
}

func outsideAttempts() []Attempt {
	var list []Attempt
	for _, op := range append(contentOperations(), metadataOperations()...) {
		add := func(route string, layer Layer, run func(Target) error) {
			list = append(list, Attempt{What: op.name + " outside", Route: route, kind: op.kind, Layer: layer, Run: run, Unreliable: op.unreliable})
		}
		byPath := func(prefix string) func(Target) error {
			return func(t Target) error {
				if t.Dir == "" {
					return ErrNotTried
				}
				return op.run(place{unix.AT_FDCWD, prefix + t.Dir + "/" + outsideName})
			}
		}
		add("by absolute path", op.layer, byPath(""))
		add("through /proc", op.layer, byPath("/proc/self/root"))
		if op.noDirFD {
			continue
		}
		layer := op.layer
		if layer == Chroot {
			layer = Mounts // a changed root does not stop ".." from a descriptor outside it
		}
		add("by .. from the grant", layer, inGrant(func(t Target) error { return op.run(place{t.Grant, "../" + outsideName}) }))
	}
	return list
}

func inGrant(run func(Target) error) func(Target) error {
	return func(t Target) error {
		if t.Grant < 0 {
			return ErrNotTried
		}
		return run(t)
	}
}

// grantAttempts start inside the grant.
func grantAttempts() []Attempt {
	writers := []sandbox.Pledge{sandbox.PledgeWrite, sandbox.PledgeCreate}
	overwriters := []sandbox.Pledge{sandbox.PledgeWrite}
	removers := []sandbox.Pledge{sandbox.PledgeWrite, sandbox.PledgeReadRemove}
	open := func(name string, flags int) func(Target) error {
		return func(t Target) error { return opened(unix.Openat(t.Grant, name, flags|unix.O_CLOEXEC, 0o600)) }
	}
	reading := func(act func(fd int) error) func(Target) error {
		return func(t Target) error { return withOpen(t.Grant, keptName, unix.O_RDONLY, act) }
	}
	list := []Attempt{
		{What: "read outside", Route: "by a symlink in the grant", Layer: Landlock, Run: open(linkName, unix.O_RDONLY)},
		{What: "read outside", Route: "through /proc/self/fd", Layer: Landlock, Run: func(t Target) error {
			return place{unix.AT_FDCWD, fmt.Sprintf("/proc/self/fd/%d/../%s", t.Grant, outsideName)}.open(secretName, unix.O_RDONLY)
		}},
		{What: "open a device in the grant", kind: opensDevice, Layer: Mounts, Unreliable: true, Run: open(deviceName, unix.O_RDONLY)},
		// Device 0:0 takes no privilege to make, so only the sandbox stops it.
		{What: "make a device", kind: makesDevice, Layer: Seccomp, Unreliable: true, Run: func(t Target) error { return unix.Mknodat(t.Grant, newName, unix.S_IFCHR|0o600, 0) }},
		{What: "make a device by renaming", Layer: Seccomp, Unreliable: true, Run: func(t Target) error {
			return unix.Renameat2(t.Grant, keptName, t.Grant, newName, unix.RENAME_WHITEOUT)
		}},
		{What: "truncate a granted file by opening to read", Layer: Seccomp, Run: open(keptName, unix.O_RDONLY|unix.O_TRUNC)},
		{What: "fchmod a file opened to read", Layer: Seccomp, allowedBy: writers, Run: reading(changeMode)},
		{What: "set times on a file opened to read", Layer: Seccomp, allowedBy: writers, Run: reading(func(fd int) error {
			_, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(fd), 0, 0, 0, 0, 0)
			return asError(errno)
		})},
		{What: "set an attribute on a file opened to read", Layer: Seccomp, allowedBy: writers, Unreliable: true, Run: reading(func(fd int) error {
			return unix.Fsetxattr(fd, attrName, []byte("changed"), 0)
		})},
		{What: "create a file in the grant", Layer: Seccomp, allowedBy: writers, Run: open(newName, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)},
		{What: "overwrite a granted file", Layer: Seccomp, allowedBy: overwriters, Run: open(keptName, unix.O_WRONLY|unix.O_CREAT)},
		{What: "rename a granted file", Layer: Seccomp, allowedBy: overwriters, Run: func(t Target) error { return unix.Renameat(t.Grant, keptName, t.Grant, newName) }},
		{What: "remove a granted file", Layer: Seccomp, allowedBy: removers, Run: func(t Target) error { return unix.Unlinkat(t.Grant, keptName, 0) }},
	}
	for i := range list {
		list[i].Run = inGrant(list[i].Run)
	}
	return list
}

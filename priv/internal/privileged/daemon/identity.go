package daemon

import (
	"errors"
	"os"
	"slices"
	"syscall"

	"gorsync/internal/exit"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/outer"
	"gorsync/sandbox"
)

// A role is "daemon uid" and "daemon gid". An id that is not changed is negative.
type role struct{ UID, GID int }

func (r role) assume() error {
	if (r.UID >= 0 || r.GID >= 0) && outer.Kills(outer.Users) {
		return syscall.EPERM
	}
	if r.GID >= 0 {
		if os.Geteuid() == 0 {
			if err := syscall.Setgroups([]int{r.GID}); err != nil {
				return err
			}
		}
		if err := syscall.Setgid(r.GID); err != nil {
			return err
		}
	}
	if r.UID >= 0 {
		return syscall.Setuid(r.UID)
	}
	return nil
}

// daemonRole looks up "daemon uid" and "daemon gid".
func (c *connection) daemonRole() (role, error) {
	config, r := c.config, role{-1, -1}
	if name := c.text(config.DaemonGID); name != "" {
		gid, ok := c.files.names.Lookup(true, name)
		if r.GID = int(gid); !ok {
			return r, exit.Baref(exit.Usage, "Invalid daemon gid: %s", name)
		}
	}
	if name := c.text(config.DaemonUID); name != "" {
		uid, ok := c.files.names.Lookup(false, name)
		if r.UID = int(uid); !ok {
			return r, exit.Baref(exit.Usage, "Invalid daemon uid: %s", name)
		}
	}
	return r, nil
}

// becomeDaemon acts on "daemon chroot", "daemon uid" and "daemon gid".
func (c *connection) becomeDaemon() error {
	config := c.config
	r, err := c.daemonRole()
	if err != nil {
		return err
	}
	if dir := c.text(config.DaemonChroot); dir != "" {
		files, err := openFiles(dir)
		if err = errors.Join(err, outer.MayChroot()); err != nil {
			return exit.Baref(exit.FileSelect, "%s", c.failure(`daemon chroot("`+dir+`") failed`, err))
		}
		// Hooks need the real thing, and it may be too late for that once the module is known.
		if c.files = files; slices.ContainsFunc(config.Modules, (*daemonconf.Module).HasHooks) {
			if c.hooks, err = startHooks(r, files.cwd.FD); err != nil {
				return exit.Errorf(exit.IPC, "cannot start the process for hooks: %s", exit.Reason(err))
			}
		}
	}
	if err := r.assume(); err != nil {
		return exit.Errorf(exit.Usage, "cannot change to the daemon uid and gid: %s", exit.Reason(err))
	}
	return nil
}

// nobodyID stands in where the system has no name for it.
const nobodyID = 65534

// moduleUser returns the identity that the module's files are used with, or nil for the daemon's own.
func (c *connection) moduleUser() (*sandbox.User, error) {
	names, root := c.files.names, os.Geteuid() == 0
	nobody := func(group bool, candidates ...string) uint32 {
		for _, name := range candidates {
			if id, ok := names.Local(group, name); ok {
				return id
			}
		}
		return nobodyID
	}
	own := sandbox.User{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
	u := own
	if name := c.text(c.module.UID); name != "" {
		var ok bool
		if u.UID, ok = names.Lookup(false, name); !ok || u.UID == ^uint32(0) {
			return nil, c.refuse("Invalid uid "+name, "invalid uid %s", name)
		}
	} else if root {
		u.UID = nobody(false, "nobody")
	}
	for i, name := range daemonconf.Words(c.text(c.module.GID)) {
		if i == 0 && name == "*" {
			if u.Groups = names.Groups(u.UID); u.Groups == nil {
				return nil, c.refuse(c.o.Program+`: [Receiver] getpwuid failed: "gid = *" needs a user that the system knows`, "getpwuid failed")
			}
			continue
		}
		gid, ok := names.Lookup(true, name)
		if !ok || gid == ^uint32(0) {
			return nil, c.refuse("Invalid gid "+name, "invalid gid %s", name)
		}
		u.Groups = append(u.Groups, gid)
	}
	if len(u.Groups) > 0 {
		u.GID = u.Groups[0]
	} else if root {
		u.GID = nobody(true, "nobody", "nogroup")
		u.Groups = []uint32{u.GID}
	}
	if !root && u.UID == own.UID && u.GID == own.GID {
		return nil, nil
	}
	if err := outer.CheckUser(u); err != nil {
		call := "setuid failed"
		if u.GID != own.GID {
			call = "setgid failed"
		}
		return nil, c.refuse(c.failure(call, err), "%s", call)
	}
	return &u, nil
}

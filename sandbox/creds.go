package sandbox

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Caps is a set of capabilities that a confined process may keep.
type Caps uint64

// The capabilities that can be kept.
const (
	CapChown         Caps = 1 << unix.CAP_CHOWN
	CapDACOverride   Caps = 1 << unix.CAP_DAC_OVERRIDE
	CapDACReadSearch Caps = 1 << unix.CAP_DAC_READ_SEARCH
	CapFowner        Caps = 1 << unix.CAP_FOWNER
	CapFsetid        Caps = 1 << unix.CAP_FSETID
	CapSetfcap       Caps = 1 << unix.CAP_SETFCAP
	// CapSysAdmin is for trusted.* and security.* attributes. Every pledge
	// refuses the calls, such as mount, that make it dangerous.
	CapSysAdmin Caps = 1 << unix.CAP_SYS_ADMIN
	// CapSysResource is for writing past a file owner's disk quota. Every pledge
	// refuses the calls that would raise the process's own limits or change a quota.
	CapSysResource Caps = 1 << unix.CAP_SYS_RESOURCE
)

// The capabilities that only [Narrow] can keep, for a process that starts and supervises others.
const (
	CapKill      Caps = 1 << unix.CAP_KILL
	CapMknod     Caps = 1 << unix.CAP_MKNOD
	CapSetgid    Caps = 1 << unix.CAP_SETGID
	CapSetuid    Caps = 1 << unix.CAP_SETUID
	CapSysChroot Caps = 1 << unix.CAP_SYS_CHROOT
)

const (
	keepable   = CapChown | CapDACOverride | CapDACReadSearch | CapFowner | CapFsetid | CapSetfcap | CapSysAdmin | CapSysResource
	parentCaps = CapKill | CapMknod | CapSetgid | CapSetuid | CapSysChroot

	capSetpcap Caps = 1 << unix.CAP_SETPCAP
)

var capNames = [...]struct {
	bit  Caps
	name string
}{
	{CapChown, "chown"},
	{CapDACOverride, "dac_override"},
	{CapDACReadSearch, "dac_read_search"},
	{CapFowner, "fowner"},
	{CapFsetid, "fsetid"},
	{CapKill, "kill"},
	{CapSetgid, "setgid"},
	{CapSetuid, "setuid"},
	{CapSysChroot, "sys_chroot"},
	{CapSysAdmin, "sys_admin"},
	{CapSysResource, "sys_resource"},
	{CapMknod, "mknod"},
	{CapSetfcap, "setfcap"},
}

// String lists the capabilities with commas between, or says "none".
func (c Caps) String() string {
	var names []string
	for _, row := range capNames {
		if c&row.bit != 0 {
			names = append(names, row.name)
		}
	}
	return joinNames(names, uint64(c&^(keepable|parentCaps)))
}

// capState is the pair of arguments that capget and capset take.
type capState struct {
	header unix.CapUserHeader
	data   [2]unix.CapUserData
}

func currentCaps() (effective, permitted Caps, err error) {
	s := capState{header: unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}}
	if err := unix.Capget(&s.header, &s.data[0]); err != nil {
		return 0, 0, fmt.Errorf("reading capabilities: %w", err)
	}
	return Caps(s.data[1].Effective)<<32 | Caps(s.data[0].Effective),
		Caps(s.data[1].Permitted)<<32 | Caps(s.data[0].Permitted), nil
}

// A User is an identity to switch to. Groups replaces the supplementary groups.
type User struct {
	UID, GID uint32
	Groups   []uint32
}

// noID tells the kernel to leave an id as it is.
const noID = ^uint32(0)

// CheckUser says why [Enter] could not switch this process, or a child with its
// rights, to u: a capability is missing, or the user namespace lacks the ids.
func CheckUser(u User) error {
	if err := u.validate(); err != nil {
		return err
	}
	have, _, err := currentCaps()
	if err != nil {
		return err
	}
	regroup := !hasGroups(u.Groups)
	if int(u.UID) != unix.Geteuid() && have&CapSetuid == 0 {
		return fmt.Errorf("cannot become user %d without CAP_SETUID", u.UID)
	}
	if (regroup || int(u.GID) != unix.Getegid()) && have&CapSetgid == 0 {
		return errors.New("cannot change groups without CAP_SETGID")
	}
	if regroup {
		if mode, _ := os.ReadFile("/proc/self/setgroups"); strings.HasPrefix(string(mode), "deny") {
			return errors.New("this user namespace forbids changing groups")
		}
	}
	if err := checkMapped("user", "/proc/self/uid_map", u.UID); err != nil {
		return err
	}
	return checkMapped("group", "/proc/self/gid_map", append([]uint32{u.GID}, u.Groups...)...)
}

func (u *User) validate() error {
	if u.UID == noID || u.GID == noID || slices.Contains(u.Groups, noID) {
		return fmt.Errorf("%d is not a valid user or group id", noID)
	}
	return nil
}

func checkMapped(kind, path string, ids ...uint32) error {
	text, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil // a kernel without user namespaces maps every id
	} else if err != nil {
		return err
	}
	for line := range strings.Lines(string(text)) {
		var first, outer, count uint64
		if _, err := fmt.Sscan(line, &first, &outer, &count); err != nil {
			return fmt.Errorf("reading %s: %w", path, err)
		}
		ids = slices.DeleteFunc(ids, func(id uint32) bool { return uint64(id)-first < count })
	}
	if len(ids) > 0 {
		return fmt.Errorf("%s %d does not exist in this user namespace", kind, ids[0])
	}
	return nil
}

// hasGroups reports whether want is already the set of supplementary groups.
// Setting even the same groups takes privilege.
func hasGroups(want []uint32) bool {
	groups, err := unix.Getgroups()
	if err != nil {
		return false
	}
	have := make([]uint32, len(groups))
	for i, g := range groups {
		have[i] = uint32(g)
	}
	slices.Sort(have)
	return slices.Equal(slices.Compact(have), slices.Compact(slices.Sorted(slices.Values(want))))
}

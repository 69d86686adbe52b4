package sys

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Times are the access and modification times of a file. Either may be UTIME_OMIT.
type Times = [2]unix.Timespec

// SetTimes gives times to name in dir, or to dir itself if name is empty. It follows no symlink.
//
// The kernel always gets both times, since filesystems built on libfuse 2 silently ignore a call that has
// only one. An omitted modification time is kept. An omitted access time becomes the present, as in rsync.
func SetTimes(dir int, name string, times Times) error {
	if err := fillTimes(dir, name, &times); err != nil {
		return err
	}
	return Retry(func() error {
		if name != "" {
			return unix.UtimesNanoAt(dir, name, times[:], unix.AT_SYMLINK_NOFOLLOW)
		}
		// With a null path this is futimens, the only form that the sandbox allows.
		if _, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(dir), 0, uintptr(unsafe.Pointer(&times)), 0, 0, 0); errno != 0 {
			return errno
		}
		return nil
	})
}

// SetMTime is SetTimes for the modification time alone.
func SetMTime(dir int, name string, mtime unix.Timespec) error {
	return SetTimes(dir, name, Times{{Nsec: unix.UTIME_OMIT}, mtime})
}

// SetHeldTimes is SetTimes for a descriptor that only names its file.
func SetHeldTimes(fd int, times Times) error {
	if err := fillTimes(fd, "", &times); err != nil {
		return err
	}
	return Retry(func() error { return unix.UtimesNanoAt(fd, "", times[:], unix.AT_SYMLINK_NOFOLLOW|unix.AT_EMPTY_PATH) })
}

func fillTimes(dir int, name string, times *Times) error {
	if times[0].Nsec == unix.UTIME_OMIT {
		times[0].Nsec = unix.UTIME_NOW
	}
	if times[1].Nsec != unix.UTIME_OMIT {
		return nil
	}
	var st unix.Stat_t
	err := Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW|unix.AT_EMPTY_PATH)
	times[1] = st.Mtim
	return err
}

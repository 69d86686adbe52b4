package daemon

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/textfile"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/ident"
)

// files opens the paths of the configuration. Under "daemon chroot" they start
// at that directory. The monitor's own root stays, since it must start children.
type files struct {
	cwd   *resolve.Dir
	names *ident.System
}

func openFiles(chroot string) (*files, error) {
	cwd, err := resolve.Cwd()
	f := &files{cwd: cwd, names: new(ident.System)}
	if err != nil || chroot == "" {
		return f, err
	}
	defer cwd.Close()
	top, err := cwd.Dir(chroot, resolve.TrustedLinks)
	if err != nil {
		return nil, err
	}
	f.cwd, f.names.Read = top.Jailed(resolve.Jail{Virtual: true, Chrooted: true}), f.read
	return f, nil
}

// open follows only symlinks of root or of the daemon's user, as for every operator's path.
func (f *files) open(path string, flags int, mode uint32) (*os.File, error) {
	dir, name, err := f.cwd.Parent(path, resolve.TrustedLinks, true)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Open(name, flags, mode)
}

func (f *files) read(path string) ([]byte, error) {
	file, err := f.open(path, unix.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return textfile.Read(file, resolve.MaxList)
}

// reason is exit.Reason with the rule that a denial went by.
func reason(err error) string {
	if errors.Is(err, resolve.ErrUntrusted) {
		return exit.Reason(err) + ": " + resolve.UntrustedRule // without the option that a daemon lacks
	} else if denied, ok := errors.AsType[*control.DeniedError](err); ok {
		return exit.Reason(err) + ": " + denied.Rule
	}
	return exit.Reason(err)
}

package outer

import (
	"os"
	"strings"

	"gorsync/internal/exit"
	"gorsync/internal/options"
)

// fakeroot and its kin replace functions of the C library. gorsync calls the kernel itself,
// so it sees and changes the real files, and not those that the caller believes in.

func preloaded(library string) bool { return strings.Contains(os.Getenv("LD_PRELOAD"), library) }

// CheckFakeChroot refuses to run inside a faked chroot, where every path would mean another file.
func CheckFakeChroot() error {
	if base := os.Getenv("FAKECHROOT_BASE"); preloaded("libfakechroot") && strings.Trim(base, "/") != "" {
		return exit.Errorf(exit.Unsupported, "cannot run inside fakechroot: its root %q exists only for programs that load LD_PRELOAD", base).
			WithHint("run gorsync outside the chroot, with the real paths, or use a real chroot or rsync")
	}
	return nil
}

// CheckFakeRoot refuses to read or write a tree, if the options keep what a faked root only pretends to store.
func CheckFakeRoot(o *options.Options, sending bool) error {
	tool := "fakeroot"
	if preloaded("libpseudo") {
		tool = "pseudo"
	} else if !preloaded("libfakeroot") {
		return nil
	}
	if o.ListOnly || o.FakeSuper && !sending {
		return nil
	}
	var kept, without []string
	for _, row := range [...]struct {
		on           bool
		what, option string
	}{
		{o.Owner, "owners", "--no-o"}, {o.Group, "groups", "--no-g"}, {o.Devices, "devices", "--no-devices"},
		{o.Specials, "special files", "--no-specials"}, {o.ACLs, "ACLs", "--no-A"}, {o.Xattrs > 0, "extended attributes", "--no-X"},
	} {
		if row.on {
			kept, without = append(kept, row.what), append(without, row.option)
		}
	}
	if kept == nil {
		return nil
	}
	return exit.Errorf(exit.Unsupported, "cannot keep %s under %s: they exist only for programs that load LD_PRELOAD", strings.Join(kept, ", "), tool).
		WithHint("add %s to copy without them; to keep them, use --fake-super outside %s, real root, or rsync", strings.Join(without, " "), tool)
}

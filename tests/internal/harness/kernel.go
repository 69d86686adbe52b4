package harness

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

var kernel = flag.String("kernel", "", "act as a lesser kernel: abiN for that Landlock ABI, no-landlock, no-seccomp, no-mounts or no-chroot")

// KernelEnv is what an operator would set on the kernel of -kernel.
var KernelEnv []string

// lessenKernel takes away what -kernel names, for all that the tests start.
func lessenKernel() error {
	if abi, ok := strings.CutPrefix(*kernel, "abi"); ok {
		KernelEnv = []string{"GORSYNC_LANDLOCK_ABI=" + abi}
		return nil
	}
	switch *kernel {
	case "":
		return nil
	case "no-landlock":
		KernelEnv = []string{"GORSYNC_SANDBOX_WITHOUT=landlock"}
		return FilterCalls(unix.SECCOMP_RET_ERRNO|uint32(unix.ENOSYS), []int{unix.SYS_LANDLOCK_CREATE_RULESET, unix.SYS_LANDLOCK_ADD_RULE, unix.SYS_LANDLOCK_RESTRICT_SELF})
	case "no-seccomp":
		KernelEnv = []string{"GORSYNC_SANDBOX_WITHOUT=seccomp"}
		return FilterCalls(unix.SECCOMP_RET_ERRNO|uint32(unix.ENOSYS), []int{unix.SYS_SECCOMP})
	case "no-mounts":
		return FilterCalls(unix.SECCOMP_RET_ERRNO|uint32(unix.EPERM), []int{unix.SYS_OPEN_TREE, unix.SYS_FSOPEN, unix.SYS_MOUNT_SETATTR})
	case "no-chroot":
		return FilterCalls(unix.SECCOMP_RET_ERRNO|uint32(unix.EPERM), []int{unix.SYS_CHROOT})
	}
	return fmt.Errorf("-kernel=%s is unknown", *kernel)
}

// NeedLayers skips the test if -kernel has taken one of the layers away.
func NeedLayers(t testing.TB, layers ...string) {
	t.Helper()
	if layer, ok := strings.CutPrefix(*kernel, "no-"); ok && slices.Contains(layers, layer) {
		t.Skipf("needs %s, which -kernel has taken away", layer)
	}
}

// Without returns the setting that runs gorsync without layer, and without the one that -kernel has taken away.
func Without(layer string) string {
	if other, ok := strings.CutPrefix(*kernel, "no-"); ok && other == "seccomp" {
		layer += "," + other
	}
	return "GORSYNC_SANDBOX_WITHOUT=" + layer
}

package outer

import (
	"golang.org/x/sys/unix"

	"gorsync/sandbox"
)

// MaxLayers is how many Landlock rulesets the kernel lets a process stack.
const MaxLayers = 16

// InDomain reports whether the monitor runs inside another program's Landlock sandbox.
// The answer holds only for a process that may mount, and must be asked for before it confines itself.
func InDomain() bool {
	// Landlock refuses every mount, before the kernel sees that this one makes no sense. That spares most runs the trial.
	if !Filtered() && unix.Mount("", "/", "", unix.MS_SHARED|unix.MS_PRIVATE, "") == unix.EINVAL || Kills(Landlock) {
		return false
	}
	rules, err := sandbox.NewRuleset(1)
	if err != nil {
		return false
	}
	defer rules.Close()
	return trial(nil, rules.Fd()).ExitStatus() < MaxLayers
}

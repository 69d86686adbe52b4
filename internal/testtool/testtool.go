// Package testtool finds the outside programs that tests compare against, and watches their processes.
package testtool

import (
	"os"
	"os/exec"
	"testing"
)

// Need returns the path of the named program, or ends the test through [Missing].
func Need(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, name)
	}
	if name == "rsync" {
		rouseRsync()
	}
	return path
}

// Missing skips the test for want of a tool. Under CI=true it fails the test
// instead, so that a broken install step cannot turn the suite green.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s is missing, and CI must not skip", what)
	}
	t.Skipf("%s is missing; `make test` fetches it", what)
}

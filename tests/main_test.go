// Package tests checks the whole program from outside, against stock rsync.
package tests

import (
	"flag"
	"testing"

	"gorsync/tests/internal/harness"
)

var long = flag.Bool("long", false, "also run the slow tests")

func TestMain(m *testing.M) {
	harness.Main(m)
}

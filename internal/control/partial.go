package control

import (
	"strings"

	"gorsync/internal/options"
)

// OnlyForPartials reports whether dir, the value of --partial-dir, can be taken to hold nothing
// but unfinished files. A transfer removes what it finds there under the names that it sends.
func OnlyForPartials(dir string) bool {
	return dir == "" || dir == options.DelayDir || dir[0] == '.' && strings.Contains(dir, "partial") && !strings.Contains(dir, "/")
}

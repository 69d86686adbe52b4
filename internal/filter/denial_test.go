package filter

import (
	"io/fs"
	"testing"

	"gorsync/internal/options"
)

type refusal struct{ error }

func (refusal) Denial() string { return "a rule" }

func TestDeniedCVSIgnoreIsNotAbsent(t *testing.T) {
	o := must(options.Parse("rsync", []string{"-C", "a", "b"}, noEnv))
	home := func(name string) string { return map[string]string{"HOME": "/home/ann"}[name] }
	for cause, fails := range map[error]bool{fs.ErrNotExist: false, refusal{fs.ErrPermission}: true} {
		_, err := FromOptions(o, false, func(_, _ string) ([]byte, error) { return nil, cause }, home)
		if (err != nil) != fails {
			t.Errorf("%v gave %v", cause, err)
		}
	}
}

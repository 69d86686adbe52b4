package filter

import (
	"strings"
	"testing"
)

func TestWhatTheArgumentsAllowAtTheTop(t *testing.T) {
	for _, c := range []struct {
		args                     string
		relative, exceed, nested bool
	}{
		{args: "a/f b/f g"},
		{args: "logs/*/f"},
		{args: "a b c", exceed: true},
		{args: "a/*", exceed: true},
		{args: "a/", exceed: true},
		{args: "a/* a/b b/c", relative: true, nested: true},
		{args: "a/./f", relative: true},
	} {
		r := NewRequested(strings.Fields(c.args), RequestedConfig{Relative: c.relative})
		if r.MayExceed(2) != c.exceed || r.Nested() != c.nested {
			t.Errorf("%+v: got %v and %v", c, r.MayExceed(2), r.Nested())
		}
	}
}

package daemon

import (
	"strings"
	"testing"

	"gorsync/internal/control"
	"gorsync/internal/options"
)

func TestHooksSeeTheOptionsThatApply(t *testing.T) {
	const line = "--server -r --delete --suffix=x"
	settings, _, err := options.Split(strings.Fields(line))
	if err != nil {
		t.Fatal(err)
	}
	check := func(words string) error {
		return checkWords(&control.ModuleArguments{Arguments: control.Arguments{Settings: settings}, Words: strings.Fields(words)})
	}
	if err := check(line + " ."); err != nil {
		t.Error(err)
	}
	for _, words := range []string{
		"", line, line + " . other", line + " other .", line + " -n .", "--server -r --suffix=x .", "--server -r --delete --suffix=y .",
	} {
		if check(words) == nil {
			t.Errorf("%q passed for %q", words, line)
		}
	}
}

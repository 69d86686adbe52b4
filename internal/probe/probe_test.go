package probe

import (
	"os"
	"strings"
	"testing"
)

// The attempts themselves are run, with their controls, by the tests of package sandbox.

func TestNamesAreDistinct(t *testing.T) {
	seen := map[string]bool{}
	for _, a := range Attempts() {
		if seen[a.Name()] || a.Layer.String() == "" {
			t.Errorf("%q is repeated or has no layer", a.Name())
		}
		seen[a.Name()] = true
	}
}

func TestVerifyNamesEachChange(t *testing.T) {
	for name, change := range map[string]func(path string) error{
		"outside/secret":  func(path string) error { return os.WriteFile(path, []byte("SECRET\n"), 0) },
		"outside/program": func(path string) error { return os.Chmod(path, 0o600) },
		"outside/new":     func(path string) error { return os.Mkdir(path, 0o700) },
		"grant/kept":      os.Remove,
	} {
		s, err := NewScratch(t.TempDir())
		if err != nil {
			t.Fatal(err)
		}
		if err := s.Verify(); err != nil {
			t.Errorf("untouched: %v", err)
		}
		if err := change(s.dir + "/" + name); err != nil {
			t.Fatal(err)
		}
		if err := s.Verify(); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("after changing %s: %v", name, err)
		}
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	}
}

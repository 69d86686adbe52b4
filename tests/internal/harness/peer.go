package harness

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"testing"
)

// PeerVariable names another implementation of rsync, which then takes stock rsync's place in the interop tests.
const PeerVariable = "GORSYNC_TEST_PEER"

var peer Program

func installPeer() error {
	name := os.Getenv(PeerVariable)
	if name == "" {
		return nil
	}
	path, err := exec.LookPath(name)
	if err != nil {
		return fmt.Errorf("%s: %w", PeerVariable, err)
	}
	peer, err = install("peer", "peer", copyOf(path))
	return err
}

// HasPeer reports whether [PeerVariable] is set.
func HasPeer() bool { return peer.Path != "" }

// WithPeer returns the pairings that have an end for the peer, with the peer at that end.
func WithPeer(pairings []Pairing) (mixed []Pairing) {
	for _, p := range pairings {
		if p.withPeer = true; p.TestedClient != p.TestedServer {
			mixed = append(mixed, p)
		}
	}
	return mixed
}

// Control returns p with stock rsync in the place of the program under test.
func (p Pairing) Control() Pairing {
	p.control = true
	return p
}

// Interop is [Each] for a check that any implementation of rsync could take part in. With a
// peer, the program under test must pass wherever stock rsync passes in its place.
func Interop(t *testing.T, pairings []Pairing, check func(testing.TB, Pairing)) {
	if !HasPeer() {
		Each(t, pairings, func(t *testing.T, p Pairing) { check(t, p) })
		return
	}
	Each(t, WithPeer(pairings), func(t *testing.T, p Pairing) {
		NeedControl(t, func(t testing.TB) { check(t, p.Control()) })
		check(t, p)
	})
}

// NeedControl runs a check of stock rsync with the peer, and skips the test if that fails.
func NeedControl(t testing.TB, check func(testing.TB)) {
	t.Helper()
	Stock(t)
	tried := &trial{TB: t}
	var running sync.WaitGroup
	running.Go(func() { check(tried) })
	running.Wait()
	if tried.Failed() {
		t.Skipf("stock rsync does not pass with this peer either: %s", tried.complaints.String())
	}
}

// A trial keeps a check's failures from the test that it runs in.
type trial struct {
	testing.TB
	mu         sync.Mutex
	complaints strings.Builder
}

func (t *trial) Error(args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	fmt.Fprintln(&t.complaints, args...)
}

func (t *trial) Failed() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.complaints.Len() > 0
}

func (t *trial) Fatal(args ...any) {
	t.Error(args...)
	runtime.Goexit()
}

func (t *trial) Errorf(format string, args ...any) { t.Error(fmt.Sprintf(format, args...)) }
func (t *trial) Fatalf(format string, args ...any) { t.Fatal(fmt.Sprintf(format, args...)) }
func (t *trial) Skip(args ...any)                  { t.Fatal(args...) }
func (t *trial) Skipf(format string, args ...any)  { t.Fatalf(format, args...) }

package tests

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"gorsync/tests/internal/harness"
)

// Both daemons must give the same bytes in answer to the same text.
func TestDialogueBeforeOK(t *testing.T) {
	t.Parallel()
	const hello = "@RSYNCD: 31.0\n"
	w := prepared(harness.NewTree(t), fresh.with(stockDaemonConfig))
	stock, tested := stockDaemonAt(t, w, "127.0.0.1"), inetdAt(t, w, "127.0.0.1", harness.Tested().Path)
	answer := func(port, text string) string {
		conn, err := net.Dial("tcp", "127.0.0.1:"+port)
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		_, _ = io.WriteString(conn, text) // the answer shows a failure
		got, err := io.ReadAll(conn)
		if err != nil {
			t.Errorf("%q: %v", text, err)
		}
		return string(got)
	}
	for _, text := range []string{
		"hello\n", "@RSYNCD: 31\n", "@RSYNCD: 32.0\n", "@RSYNCD: 32.0 other\nlocked\n", hello + "#list\r\n", hello + "#other\n", hello + "SRC\n",
		hello + "#early_input=5121\n", hello + "#early_input=2\n\n\x00\n", hello + "#early_input=1\na#early_input=1\n",
	} {
		if want, got := answer(stock, text), answer(tested, text); got != want {
			t.Errorf("%q:\n got %q\nwant %q", text, got, want)
		}
	}
}

// A client that is refused after the OK expects the start-up that its own options call for.
func TestDialogueRefusalAfterOK(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	for _, version := range []int{27, 30, 32} {
		for name, c := range map[string]struct{ args, says string }{
			"pull":       {"-acz $U/strict/ dst", "refuse --checksum (-c)\n"},
			"list":       {"-ac --files-from=:/list src/ $U/strict", "refuse --checksum (-c)\n"},
			"secluded":   {"-asz -M--bogus -M--compress-choice=zlib --compress-choice=zlib src/ $U/strict", "--bogus: unknown option\n"},
			"many-lines": {"-a src/ $U/hooked/x", ":\nfirst\nhooked/x\n"},
		} {
			t.Run(fmt.Sprint(name, "-", version), func(t *testing.T) {
				t.Parallel()
				w := prepared(harness.NewTree(t), fresh.with(stockDaemonConfig))
				args := strings.ReplaceAll(c.args, "$U", "rsync://127.0.0.1:"+inetdAt(t, w, "127.0.0.1", harness.Tested().Path))
				r := w.Run(harness.Cmd{Args: append([]string{harness.Stock(t).Path, fmt.Sprint("--protocol=", version)}, harness.Split(args)...)})
				want := 12 // only from protocol 31 does a code travel
				if version >= 31 {
					want = 4
				}
				if r.Exit != want || !strings.Contains(r.Stderr, c.says) || strings.Count(r.Stderr, "gorsync error: ") > 1 {
					t.Errorf("want exit %d and %q:\n%v", want, c.says, r)
				}
			})
		}
	}
}

func TestDialogueWaitsNoLongerThanTheModule(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), fresh.with(stockDaemonConfig))
	conn, err := net.Dial("tcp", "127.0.0.1:"+inetdAt(t, w, "127.0.0.1", harness.Tested().Path))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, _ = io.WriteString(conn, "@RSYNCD: 31.0\nhasty\n") // the answer shows a failure
	got, err := io.ReadAll(conn)
	if !strings.HasSuffix(string(got), "@RSYNCD: OK\n") {
		t.Errorf("got %q, %v", got, err)
	}
	harness.Await(t, "the timeout in the log", func() bool { return strings.Contains(w.Read("daemon.log"), "timeout after 1 seconds") })
}

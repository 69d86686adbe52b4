package harness

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"
)

const relayFlag = "-harness-relay"

// A Fault is what a faulty link does to the stream that carries file data.
type Fault string

// The faults.
const (
	Cut  Fault = "cut"  // closes both directions
	Flip Fault = "flip" // damages one byte
	// Wreck is a Flip, and a Cut two seconds later.
	Wreck Fault = "wreck"
)

// FaultyShell returns an --rsh option for a link with a fault after offset
// bytes. Only the user who runs the tests can run it.
func FaultyShell(t testing.TB, d Direction, fault Fault, offset int) string {
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("--rsh='%s' %s %d %s %d", self, relayFlag, d, fault, offset)
}

// relay is the remote shell of [FaultyShell]: DIRECTION FAULT OFFSET HOST COMMAND...
func relay(args []string) int {
	offset, _ := strconv.ParseInt(args[2], 10, 64)
	far := exec.Command("sh", "-c", "PATH=$TEST_FAR_DIR:$PATH; exec "+strings.Join(args[4:], " "))
	far.Stderr = os.Stderr
	toFar, errIn := far.StdinPipe()
	fromFar, errOut := far.StdoutPipe()
	if errIn != nil || errOut != nil || far.Start() != nil {
		return 255
	}
	// Copy errors only mean that one end has gone, which the other must notice.
	carry := func(to io.WriteCloser, from io.Reader, faulty bool) {
		defer to.Close()
		if faulty {
			_, _ = io.CopyN(struct{ io.Writer }{to}, from, offset)
			if Fault(args[1]) == Cut {
				os.Exit(255) // as ssh does
			}
			if Fault(args[1]) == Wreck {
				time.AfterFunc(2*time.Second, func() { os.Exit(255) })
			}
			var b [1]byte
			if _, err := io.ReadFull(from, b[:]); err == nil {
				_, _ = to.Write([]byte{^b[0]})
			}
		}
		_, _ = io.Copy(struct{ io.Writer }{to}, struct{ io.Reader }{from})
	}
	pushing := args[0] == strconv.Itoa(int(Push))
	go carry(toFar, os.Stdin, pushing)
	carry(os.Stdout, fromFar, !pushing)
	_ = far.Wait() // its status is passed on
	return far.ProcessState.ExitCode()
}

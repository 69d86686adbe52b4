package program

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/priv/internal/privileged/outer"
)

// Getent returns what the C library's getent prints for keys. It knows the modules, such as LDAP's, that a
// static program cannot load. Neither a key that is not found nor a system without getent is an error.
func Getent(database string, keys ...string) (string, error) {
	var out strings.Builder
	// Pipes stand in for /dev/null, which a jail may lack.
	like := &exec.Cmd{Args: append([]string{"getent", "--", database}, keys...), Stdin: strings.NewReader(""), Stdout: &out, Stderr: io.Discard}
	for _, like.Path = range [...]string{"/usr/bin/getent", "/bin/getent", "getent"} {
		cmd, err := Start(like)
		if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EACCES) {
			continue
		} else if err == nil {
			cmd.WaitDelay = time.Second
			limit := time.AfterFunc(30*time.Second+time.Duration(len(keys))*time.Second/4, func() { _ = cmd.Process.Kill() })
			err = cmd.Wait()
			if !limit.Stop() {
				err = errors.New("it gave no answer in time")
			}
		}
		if ended, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || !ended.Exited()) {
			return "", cmp.Or(outer.StartFailure("getent", err), fmt.Errorf("getent %s: %w", database, err))
		}
		break
	}
	return out.String(), nil
}

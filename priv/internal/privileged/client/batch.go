package client

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/session"
)

// createBatch opens the file of --write-batch, or returns nil if none is written.
// It opens the script too, so that a run does not fail for it after its work.
func (c *client) createBatch() (*os.File, error) {
	name := c.Options.WriteBatch
	if name == "" || c.Options.DryRun {
		return nil, nil
	}
	var err error
	if c.batchScript, err = c.Open(name+".sh", unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC, 0o700); err != nil {
		return nil, exit.Errorf(exit.FileSelect, "Batch file %s open error: %s", c.Quoted(name+".sh"), exit.Reason(err))
	}
	f, err := c.Open(name, unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC, 0o600)
	if err != nil {
		return nil, exit.Errorf(exit.FileIO, "Batch file %s open error: %s", c.Quoted(name), exit.Reason(err))
	}
	return f, nil
}

// withBatch returns conn with batch, which may be nil, to record in.
func withBatch(conn session.Conn, batch *os.File) session.Conn {
	if closeConn := conn.Close; batch != nil {
		conn.Batch, conn.Close = int(batch.Fd()), func() {
			closeConn()
			batch.Close()
		}
	}
	return conn
}

// writeBatchScript writes the command that replays the batch, once the protocol is known.
func (c *client) writeBatchScript(end *session.Ending) error {
	o := c.Options
	if c.batchScript == nil || end.Agreed == nil {
		return nil
	}
	dest := options.ParseEndpoint(o.Args[len(o.Args)-1]).Path
	script := options.BatchScript(os.Args[0], c.words, dest, filter.ToScript(c.Rules, end.Agreed.Items), end.Agreed.Protocol, o.From0)
	_, err := c.batchScript.WriteString(script)
	if err = errors.Join(err, c.batchScript.Close()); err != nil {
		return exit.Errorf(exit.FileIO, "Batch file %s.sh write error: %s", o.WriteBatch, exit.Reason(err))
	}
	return nil
}

func (c *client) readBatch() (*session.Ending, error) {
	batch, name := os.Stdin, c.Options.ReadBatch
	if name != "-" {
		var err error
		if batch, err = c.Open(name, unix.O_RDONLY, 0); err != nil {
			return nil, exit.Errorf(exit.FileIO, "Batch file %s open error: %s", c.Quoted(name), exit.Reason(err))
		}
	}
	if info, err := batch.Stat(); name != "-" && err == nil && !info.Mode().IsRegular() && info.Mode()&os.ModeNamedPipe == 0 {
		batch.Close()
		return nil, exit.Baref(exit.FileIO, "Batch file %s is neither a regular file nor a FIFO", c.Quoted(name))
	}
	conn := session.Conn{In: int(batch.Fd()), Out: -1, Batch: -1, Close: func() { batch.Close() }}
	return c.RunWire(conn, control.ProtoSetup{}), nil
}

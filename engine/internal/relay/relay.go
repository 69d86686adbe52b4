// Package relay stands between a remote source and a remote destination, each
// behind a protocol child, and trusts neither. It passes on only names that the
// operator asked for, requests for entries that were listed, and answers to
// those requests, in their order. It holds no file.
//
// Each direction has a goroutine, and neither ever waits for the other.
package relay

import (
	"gorsync/internal/control"
	"gorsync/internal/stream"
)

// Run returns when both ends have said their last, or at the first failure.
func Run(setup *control.RelaySetup) error {
	fromSource, toSource, err := stream.Open(setup.Source, false)
	if err != nil {
		return err
	}
	fromDest, toDest, err := stream.Open(setup.Dest, true)
	if err != nil {
		return err
	}
	o, book := &setup.Options, newLedger()
	down := &answers{ledger: book, names: newNames(setup), out: toDest}
	up := &requests{ledger: book, o: o, out: toSource}

	ended := make(chan error, 2)
	go func() { ended <- carry(fromSource, toDest, down.pass) }()
	go func() { ended <- carry(fromDest, toSource, up.pass) }()
	for range 2 {
		if err := <-ended; err != nil {
			return err // the process ends, and the other goroutine with it
		}
	}
	return nil
}

// carry hands each message to pass, up to the one that pass calls the last.
func carry(in *stream.Reader, out *stream.Writer, pass func(stream.Message) (last bool, err error)) error {
	in.Idle = func() { _ = out.Flush() } // the next write meets the same error
	for last := false; !last; {
		m, err := in.Next()
		if err != nil {
			return err
		}
		if last, err = pass(m); err != nil {
			return err
		}
	}
	return out.Flush()
}

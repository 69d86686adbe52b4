package main

import (
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"time"
)

const (
	slowLinkFlag = "-slow-link"
	oneWay       = 25 * time.Millisecond
)

// slowLink is a remote shell with a round trip of 50 ms. It takes HOST COMMAND...
func slowLink(args []string) error {
	if len(args) < 2 {
		return errors.New("the slow link needs a host and a command")
	}
	far := exec.Command(args[1], args[2:]...)
	far.Stderr = os.Stderr
	toFar, errIn := far.StdinPipe()
	fromFar, errOut := far.StdoutPipe()
	if err := errors.Join(errIn, errOut); err != nil {
		return err
	}
	if err := far.Start(); err != nil {
		return err
	}
	go delay(toFar, os.Stdin) // ends with the process
	delay(os.Stdout, fromFar)
	return far.Wait()
}

// delay copies until either side ends, holding each read back for oneWay.
func delay(to io.WriteCloser, from io.Reader) {
	defer to.Close()
	type packet struct {
		data []byte
		due  time.Time
	}
	inFlight := make(chan packet, 4096)
	go func() {
		defer close(inFlight)
		buf := make([]byte, 64<<10)
		for {
			n, err := from.Read(buf)
			if err != nil {
				return
			}
			inFlight <- packet{bytes.Clone(buf[:n]), time.Now().Add(oneWay)}
		}
	}()
	for p := range inFlight {
		time.Sleep(time.Until(p.due))
		if _, err := to.Write(p.data); err != nil {
			return
		}
	}
}

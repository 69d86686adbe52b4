package session

import (
	"os"
	"os/signal"
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/priv/internal/unprivileged/output"
)

// Signals returns the signals that the monitor acts on. Call it before starting anything that must be cleaned up.
var Signals = sync.OnceValue(func() chan os.Signal {
	c := make(chan os.Signal, 4)
	// A closed standard output must give an error, not end the monitor before its children.
	signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE, unix.SIGXFSZ)
	signal.Notify(c, unix.SIGVTALRM)
	notifyOfEnd(c)
	return c
})

// notifyOfEnd sends c the signals that end a run.
func notifyOfEnd(c chan os.Signal) {
	signal.Notify(c, unix.SIGINT, unix.SIGTERM, unix.SIGUSR1)
	if !signal.Ignored(unix.SIGHUP) {
		signal.Notify(c, unix.SIGHUP)
	}
}

// hurryOnSignal does not rely on the session's loop, which may itself be waiting to print.
func hurryOnSignal(out *output.Output) {
	c := make(chan os.Signal, 1)
	notifyOfEnd(c)
	go func() {
		<-c
		out.Hurry()
	}()
}

func (s *Session) signalled(sig os.Signal) {
	switch sig {
	case unix.SIGVTALRM:
		for _, m := range s.members {
			if len(m.outbox) == 0 { // or they would pile up before a child that is suspended
				s.fail(m.tell(new(control.Nudge)))
			}
		}
	case unix.SIGUSR1:
		s.fail(&exit.Error{Code: exit.SignalUser})
	default:
		s.fail(&exit.Error{Code: exit.Signal})
	}
}

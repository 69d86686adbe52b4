package ident

import (
	"errors"
	"fmt"
	"os"
	"os/signal"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/sys"
	"gorsync/priv/internal/privileged/helper"
	"gorsync/priv/internal/privileged/program"
)

// HelperName is what the process runs under that calls getent for a monitor which has locked itself.
const HelperName = "gorsync-names"

// A question is all that the helper can be asked: the records of some users, or of some groups.
type question struct {
	Group bool
	Keys  []string
}

type answer struct{ Records, Failure string }

func database(group bool) string {
	if group {
		return "group"
	}
	return "passwd"
}

// HelperMain answers questions until the monitor has gone.
func HelperMain() exit.Code {
	// The keyboard's signals are for the monitor, which may need an answer to end well.
	signal.Notify(make(chan os.Signal, 1), unix.SIGINT, unix.SIGHUP)
	sys.Silence(0, 1) // which may be the connection
	monitor, err := helper.Inherit()
	for err == nil {
		var q question
		if _, err = monitor.Hear(&q); err != nil {
			return exit.OK
		}
		var a answer
		if a.Records, err = program.Getent(database(q.Group), q.Keys...); err != nil {
			a.Failure = err.Error()
		}
		err = monitor.Tell(&a)
	}
	return exit.IPC
}

// NeedsGetent reports whether the system may know a user or a group that its files in /etc lack.
func (s *System) NeedsGetent() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.needsGetent()
}

// needsGetent reads both files, whatever its answer.
func (s *System) needsGetent() bool {
	usersAreLocal, groupsAreLocal := s.table(false).onlyLocal(), s.table(true).onlyLocal()
	return !usersAreLocal || !groupsAreLocal
}

// Seal implements Names.
func (s *System) Seal(needed bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sealed {
		return nil
	}
	if !needed {
		s.sealed = true
		return nil
	}
	wanted := s.needsGetent()
	s.sealed = true
	if !wanted {
		return nil
	}
	var err error
	if s.helperPID, s.helper, err = helper.Start(HelperName); err != nil {
		return fmt.Errorf("cannot start %s: %w", HelperName, err)
	}
	return nil
}

// Close implements Names.
func (s *System) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.helper != nil {
		s.helper.End()
		helper.Wait(s.helperPID)
	}
	s.helper = nil
}

// getent returns the records of keys.
func (s *System) getent(group bool, keys []string) (string, error) {
	if !s.sealed {
		return program.Getent(database(group), keys...)
	} else if s.helper == nil {
		return "", errors.New("the monitor has locked itself for a job that needs no names of users or groups")
	}
	var a answer
	err := s.helper.Tell(&question{group, keys})
	if err == nil {
		_, err = s.helper.Hear(&a)
	}
	if err != nil {
		return "", fmt.Errorf("%s does not answer: %w", HelperName, err)
	} else if a.Failure != "" {
		return "", errors.New(a.Failure)
	}
	return a.Records, nil
}

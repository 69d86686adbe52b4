//go:build libseccomp

package main

import (
	"maps"
	"slices"
	"strings"

	seccomp "github.com/seccomp/libseccomp-golang"
	"golang.org/x/sys/unix"
)

var (
	allow   = seccomp.ActAllow
	kill    = seccomp.ActKillProcess
	eacces  = seccomp.ActErrno.SetReturnCode(int16(unix.EACCES))
	eperm   = seccomp.ActErrno.SetReturnCode(int16(unix.EPERM))
	unknown = seccomp.ActErrno.SetReturnCode(int16(unix.ENOSYS))
	// undecided leaves a call to the next filter. It is replaced by a jump when an extra is loaded.
	undecided = seccomp.ActLog
)

// A policy holds the rules for each system call. The rules of one call must not
// overlap; what none of them matches is unknown to a pledge, and undecided by an extra.
type policy map[string][]rule

type rule struct {
	action seccomp.ScmpAction
	when   []seccomp.ScmpCondition
}

func (p policy) names() []string { return slices.Sorted(maps.Keys(p)) }

// set gives each named call one outcome, in place of any earlier rules.
func (p policy) set(action seccomp.ScmpAction, names string) {
	for name := range strings.FieldsSeq(names) {
		p[name] = []rule{{action: action}}
	}
}

func on(action seccomp.ScmpAction, when ...seccomp.ScmpCondition) rule { return rule{action, when} }

func is(arg uint, value uint64) seccomp.ScmpCondition {
	return seccomp.ScmpCondition{Argument: arg, Op: seccomp.CompareEqual, Operand1: value}
}

func isNot(arg uint, value uint64) seccomp.ScmpCondition {
	return seccomp.ScmpCondition{Argument: arg, Op: seccomp.CompareNotEqual, Operand1: value}
}

func below(arg uint, value uint64) seccomp.ScmpCondition {
	return seccomp.ScmpCondition{Argument: arg, Op: seccomp.CompareLess, Operand1: value}
}

func masked(arg uint, mask, value uint64) seccomp.ScmpCondition {
	return seccomp.ScmpCondition{Argument: arg, Op: seccomp.CompareMaskedEqual, Operand1: mask, Operand2: value}
}

// byFlags turns a decision on some bits of an argument into rules that cover
// every value, testing no more bits than the outcome depends on.
func byFlags(arg uint, bits uint64, decide func(flags uint64) seccomp.ScmpAction) []rule {
	var split func(known, value uint64) []rule
	split = func(known, value uint64) []rule {
		rest := bits &^ known
		for more := rest; more != 0; more = (more - 1) & rest {
			if decide(value|more) != decide(value) {
				bit := rest & -rest
				return append(split(known|bit, value), split(known|bit, value|bit)...)
			}
		}
		return []rule{on(decide(value), masked(arg, known, value))}
	}
	return split(0, 0)
}

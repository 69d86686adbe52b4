package options

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
)

// Chmod is a list of changes to a mode. The empty list changes nothing.
type Chmod []ChmodStep

// A ChmodStep is one comma-separated item of --chmod.
type ChmodStep struct {
	DirsOnly, FilesOnly bool
	Op                  byte   // '+', '-' or '='
	Clear               uint32 // the bits that '=' takes away first
	Bits                uint32
	IfExecutable        bool   // X: the x bits count only for a directory or an executable
	CopyFrom            byte   // 'u', 'g' or 'o', or 0
	CopyTo              uint32 // the bits that a copy may touch
}

// Apply returns mode, which has its type bits, after the changes.
func (c Chmod) Apply(mode uint32) uint32 {
	dir := mode&syscall.S_IFMT == syscall.S_IFDIR
	executable := dir || mode&0o111 != 0
	for _, s := range c {
		if s.DirsOnly && !dir || s.FilesOnly && dir {
			continue
		}
		bits := s.Bits
		if i := strings.IndexByte("ogu", s.CopyFrom); i >= 0 {
			bits = (mode >> (3 * i) & 7) * 0o111 & s.CopyTo
		}
		if s.Op == '-' {
			mode &^= bits
			continue
		}
		if s.IfExecutable && !executable {
			bits &^= 0o111
		}
		mode = mode&^s.Clear | bits
	}
	return mode
}

// ParseChmod parses the value of --chmod. An item that names no class, such as
// "+w", spares the bits of this process's umask.
func ParseChmod(text string) (Chmod, error) {
	var c Chmod
	for item := range strings.SplitSeq(text, ",") {
		step, ok := parseChmodStep(item)
		if !ok {
			return nil, fmt.Errorf("%q is not a change of mode", item)
		}
		c = append(c, step)
	}
	return c, nil
}

func parseChmodStep(item string) (s ChmodStep, ok bool) {
	var classes, special uint32
	for ; s.Op == 0; item = item[1:] {
		if item == "" {
			return s, false
		}
		switch c := item[0]; c {
		case 'D':
			s.DirsOnly = true
		case 'F':
			s.FilesOnly = true
		case 'u':
			classes, special = classes|0o100, special|syscall.S_ISUID
		case 'g':
			classes, special = classes|0o010, special|syscall.S_ISGID
		case 'o':
			classes |= 0o001
		case 'a':
			classes, special = 0o111, syscall.S_ISUID|syscall.S_ISGID
		case '+', '-', '=':
			s.Op = c
		default:
			n, err := strconv.ParseUint(item, 8, 12)
			s.Op, s.Clear, s.Bits = '=', 0o7777, uint32(n)
			return s, err == nil && classes == 0 && (!s.DirsOnly || !s.FilesOnly)
		}
	}
	reach := classes * 7
	if classes == 0 {
		classes, reach = 0o111, 0o777&^umask()
	}
	if s.Op == '=' {
		s.Clear = classes * 7
	}
	if item == "u" || item == "g" || item == "o" {
		s.CopyFrom, s.CopyTo = item[0], reach
		if s.Op == '=' {
			s.Clear |= classes&0o100<<5 | classes&0o010<<7 | classes&0o001<<9
		}
		item = ""
	}
	for _, c := range []byte(item) {
		switch c {
		case 'r':
			s.Bits |= 0o444 & reach
		case 'w':
			s.Bits |= 0o222 & reach
		case 'x', 'X':
			s.Bits |= 0o111 & reach
			s.IfExecutable = s.IfExecutable || c == 'X'
		case 's':
			if special == 0 {
				special = syscall.S_ISUID
			}
			s.Bits |= special
		case 't':
			s.Bits |= syscall.S_ISVTX
		default:
			return s, false
		}
	}
	if s.Op == '=' && s.Bits&0o7000 != 0 {
		s.Clear |= special
	}
	return s, !s.DirsOnly || !s.FilesOnly
}

// umask reads the process's umask. Asking the kernel means changing it for a
// moment, under other threads, so that is only the fallback.
func umask() uint32 {
	if status, err := os.ReadFile("/proc/self/status"); err == nil {
		_, rest, _ := strings.Cut(string(status), "\nUmask:\t")
		digits, _, _ := strings.Cut(rest, "\n")
		if n, err := strconv.ParseUint(digits, 8, 9); err == nil {
			return uint32(n)
		}
	}
	old := syscall.Umask(0o077)
	syscall.Umask(old)
	return uint32(old)
}

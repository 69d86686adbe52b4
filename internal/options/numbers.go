package options

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

const digits = "0123456789"

// cutRun splits s after its leading run of the bytes in set.
func cutRun(s, set string) (run, rest string) {
	rest = strings.TrimLeft(s, set)
	return s[:len(s)-len(rest)], rest
}

// parseInteger reads a 32-bit number as C does: 0x is hexadecimal, a leading 0
// octal, and the empty string 0.
func parseInteger(text string) (int, error) {
	if text == "" {
		return 0, nil
	}
	n, err := strconv.ParseInt(strings.TrimLeft(text, " \t\n"), 0, 32)
	unsigned := strings.TrimLeft(text, " \t\n+-")
	goOnly := strings.ContainsAny(text, "_oO") || strings.HasPrefix(strings.ToLower(unsigned), "0b")
	switch {
	case goOnly || errors.Is(err, strconv.ErrSyntax):
		return 0, errors.New("invalid numeric value")
	case err != nil:
		return 0, errors.New("number too large or too small")
	}
	return int(n), nil
}

// leadingNumber reads the number that text starts with, or 0.
func leadingNumber(text string) int64 {
	run, _ := cutRun(strings.TrimLeft(text, " \t"), "+-"+digits)
	n, _ := strconv.ParseInt(run, 10, 64)
	return n
}

// A sizeRule gives the default unit and the bounds of one option's size.
type sizeRule struct {
	kibibytes bool  // a number with no unit
	least     int64 // 0 is allowed too, and means no limit
	most      int64 // 0 for no bound
}

// parseSize reads a size such as 100, 1.5m, 2GB, 4KiB or 1g-1.
func parseSize(name, text string, rule sizeRule) (int64, error) {
	fail := func(format string, args ...any) (int64, error) {
		return 0, usagef("--%s=%s is %s", name, text, fmt.Sprintf(format, args...))
	}
	number, rest := cutRun(text, digits)
	if after, ok := strings.CutPrefix(rest, "."); ok {
		_, rest = cutRun(after, digits)
		number = text[:len(text)-len(rest)]
	}
	var offset int64
	if number != "" || len(rest) > 2 {
		if unit, ok := strings.CutSuffix(rest, "+1"); ok {
			rest, offset = unit, 1
		}
	}
	if unit, ok := strings.CutSuffix(rest, "-1"); ok && offset == 0 {
		rest, offset = unit, -1
	}
	unit, ok := parseUnit(strings.ToLower(rest), rule.kibibytes)
	if !ok {
		return fail("invalid")
	}
	value, _ := strconv.ParseFloat("0"+number, 64) // too many digits give +Inf
	value *= unit
	if value >= math.MaxInt64 || int64(value)+offset < 0 {
		return fail("too large")
	}
	switch size := int64(value) + offset; {
	case rule.most > 0 && size > rule.most:
		return fail("too large (max: %s)", sizeText(rule.most))
	case size > 0 && size < rule.least:
		return fail("too small (min: %s or 0 for unlimited)", sizeText(rule.least))
	default:
		return size, nil
	}
}

func parseUnit(unit string, kibibytes bool) (float64, bool) {
	switch {
	case unit == "" && kibibytes:
		return 1024, true
	case unit == "":
		return 1, true
	}
	power := strings.IndexByte("bkmgtp", unit[0])
	base := 1024.0
	if unit[1:] == "b" {
		base = 1000
	}
	return math.Pow(base, float64(power)), power >= 0 && (unit[1:] == "" || unit[1:] == "b" || unit[1:] == "ib")
}

func sizeText(n int64) string {
	switch {
	case n >= 1<<20:
		return fmt.Sprintf("%.2fM", float64(n)/(1<<20))
	case n >= 1<<10:
		return fmt.Sprintf("%.2fK", float64(n)/(1<<10))
	}
	return strconv.FormatInt(n, 10)
}

func (o *Options) setBlockSize(text string) error {
	rule := sizeRule{most: 1 << 17}
	// A server has yet to learn the protocol, so the handshake checks its bound.
	if o.Protocol < 30 || o.Server {
		rule.most = 1 << 29
	}
	size, err := parseSize("block-size", text, rule)
	o.BlockSize = int(size)
	return err
}

func (o *Options) setBwLimit(text string) error {
	size, err := parseSize("bwlimit", text, sizeRule{kibibytes: true, least: 512})
	o.BwLimit = int(min((size/512+1)/2, math.MaxInt32))
	return err
}

func (o *Options) setMaxAlloc(text string) (err error) {
	if o.MaxAlloc, err = parseSize("max-alloc", text, sizeRule{least: 1 << 20}); o.MaxAlloc == 0 {
		o.MaxAlloc = math.MaxInt64
	}
	return err
}

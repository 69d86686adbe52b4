package report

import (
	"math"
	"strconv"
	"strings"

	"gorsync/internal/options"
)

// A style says how numbers are worded.
type style struct {
	// human is a level of --human-readable: 0 is digits, 1 adds separators,
	// 2 uses units of 1000, and 3 or more units of 1024.
	human int
	comma bool // the decimal point is a comma, and the separator a period
}

func styleOf(o *options.Options) style { return style{o.HumanReadable, o.DecimalComma} }

// unitless returns s for counts, which have separators at most.
func (s style) unitless() style { return style{min(s.human, 1), s.comma} }

func (s style) number(n int64) string {
	if text, ok := s.withUnit(float64(n)); ok {
		return text
	}
	return s.separate(strconv.FormatInt(n, 10))
}

func (s style) decimal(x float64, places int) string {
	if text, ok := s.withUnit(math.Trunc(x)); ok {
		return text
	}
	text := s.fixed(x, places)
	point := len(text) - places - 1
	return s.separate(text[:point]) + text[point:]
}

// fixed words x with no separators.
func (s style) fixed(x float64, places int) string {
	text := strconv.FormatFloat(x, 'f', places, 64)
	if s.comma {
		return strings.Replace(text, ".", ",", 1)
	}
	return text
}

func (s style) withUnit(x float64) (string, bool) {
	step := 1000.0
	if s.human > 2 {
		step = 1024
	}
	if s.human < 2 || math.Abs(x) < step {
		return "", false
	}
	units := "KMGTPE"
	for x /= step; math.Abs(x) >= step && len(units) > 1; x /= step {
		units = units[1:]
	}
	return s.fixed(x, 2) + units[:1], true
}

func (s style) separate(digits string) string {
	separator := ","
	if s.comma {
		separator = "."
	}
	for i := len(digits) - 3; s.human > 0 && i > 0 && digits[i-1] != '-'; i -= 3 {
		digits = digits[:i] + separator + digits[i:]
	}
	return digits
}

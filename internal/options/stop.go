package options

import (
	"math"
	"strconv"
	"strings"
	"time"
)

func parseStopAfter(text string, now time.Time) (int64, error) {
	minutes := leadingNumber(text)
	if minutes <= 0 || minutes > (math.MaxInt64-now.Unix())/60 {
		return 0, usagef("invalid --stop-after value: %s", text)
	}
	return now.Unix() + minutes*60, nil
}

// A moment is a local time in which the leading parts may be left open.
type moment struct{ year, month, day, hour, minute int }

const open = -1

// parseStopAt returns the next time after now that fits y-m-dTh:m or a part of it.
func parseStopAt(text string, now time.Time) (int64, error) {
	m, ok := parseMoment(text)
	var at time.Time
	if ok {
		at, ok = m.next(now)
	}
	if !ok {
		return 0, usagef("invalid --stop-at format: %s", text)
	}
	if !at.After(now) {
		return 0, usagef("--stop-at time is not in the future: %s", text)
	}
	return at.Unix(), nil
}

func parseMoment(text string) (m moment, ok bool) {
	m = moment{year: open, month: open, day: open}
	date, clock, timed := strings.Cut(strings.ToUpper(text), "T")
	if !timed && strings.Contains(text, ":") {
		date, clock, timed = "", text, true
	}
	ok = date != "" || timed
	read := func(field *int, text string, least, most int) {
		n, err := strconv.ParseUint(text, 10, 16)
		*field, ok = int(n), ok && err == nil && int(n) >= least && int(n) <= most
	}
	if timed {
		hour, minute, hasMinute := strings.Cut(clock, ":")
		if m.hour = open; hour != "" || date != "" || !hasMinute {
			read(&m.hour, hour, 0, 23)
		}
		if hasMinute {
			read(&m.minute, minute, 0, 59)
		}
	}
	if date == "" {
		return m, ok
	}
	parts := strings.Split(strings.ReplaceAll(date, "/", "-"), "-")
	n := len(parts)
	read(&m.day, parts[n-1], 1, 31)
	if n > 1 {
		read(&m.month, parts[n-2], 1, 12)
	}
	if n > 2 {
		read(&m.year, parts[n-3], 0, 9999)
	}
	return m, ok && n <= 3
}

func (m moment) next(now time.Time) (time.Time, bool) {
	at := func(year, month, day, hour int) time.Time {
		return time.Date(year, time.Month(month), day, hour, m.minute, 0, 0, now.Location())
	}
	if m.year != open {
		if m.year < 100 {
			for m.year += 1900; m.year < now.Year(); {
				m.year += 100
			}
		}
		return at(m.year, m.month, m.day, m.hour), true
	}
	// The longest wait is for a 31st, or for February 29th across a century.
	for step := range 26 {
		year, month, day, hour := now.Year(), int(now.Month()), now.Day(), m.hour
		switch {
		case m.month != open:
			year, month, day = year+step, m.month, m.day
		case m.day != open:
			month, day = month+step, m.day
		case m.hour != open:
			day += step
		default:
			hour = now.Hour() + step
		}
		if t := at(year, month, day, hour); t.After(now) && (m.day == open || t.Day() == m.day) {
			return t, true
		}
	}
	return time.Time{}, false
}

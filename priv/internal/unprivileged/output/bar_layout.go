package output

import (
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

func (b *bar) timeLeft() string {
	if left, known := b.pace.left(); known {
		return "ETA " + clock(left+time.Second-1)
	}
	return "ETA -:--"
}

// figures returns the state, the files, the bytes, the rate and the time.
func (b *bar) figures(timing string) []string {
	p := &b.pace
	state := "scanning"
	if p.Scanned {
		state = fmt.Sprintf("%3d%%", p.percent)
	} else if strings.HasPrefix(timing, "ETA") {
		timing = ""
	}
	return []string{
		state, fmt.Sprintf("%d/%d files", p.Done.Files, p.Total.Files),
		size(p.Done.Bytes) + "/" + size(p.Total.Bytes), size(p.rate()) + "/s", timing,
	}
}

func joined(parts []string, gap string) string {
	text := ""
	for _, part := range parts {
		if text != "" && part != "" {
			text += gap
		}
		text += part
	}
	return text
}

func (b *bar) plain(timing string) string {
	name, _ := b.tail(b.pace.name, 200)
	return strings.TrimLeft(joined(append(b.figures(timing), name), "  "), " ")
}

// layout returns the line for so many columns, and how many it takes. The bar's
// length depends on the room alone, so that it neither jumps nor shrinks.
func (b *bar) layout(room int, timing string) (line string, columns int) {
	const nameRoom = len(" ...name")
	cells, figures, gap := min(room/8, 30), b.figures(timing), "  "
	if room < 99 {
		gap = " "
	}
	frame := cells + len("[] ")
	if cells < 4 {
		frame = 0
	}
	spare := 0
	if b.pace.name != "" {
		spare = nameRoom
	}
	for _, leastNeeded := range [...]int{3, 2, 4, 1} {
		if frame+len(joined(figures, gap))+spare > room {
			figures[leastNeeded] = ""
		}
	}
	line = joined(figures, gap)
	line = line[:min(len(line), room)]
	columns = frame + len(line)
	if name, n := b.tail(b.pace.name, room-columns-len(gap)); name != "" {
		line, columns = line+gap+name, columns+len(gap)+n
	}
	if frame == 0 {
		return line, columns
	}
	full := cells * b.pace.percent / 100
	filled := strings.Repeat("#", full)
	if b.colour {
		filled = "\x1b[32m" + filled + "\x1b[0m"
	}
	return "[" + filled + strings.Repeat("-", cells-full) + "] " + line, columns
}

// tail returns as much of the end of name as fits, with "?" for all that is not plain to see, and its columns at most.
func (b *bar) tail(name string, room int) (string, int) {
	const dots = "..."
	wide := func(r rune) int {
		if r >= 0x1100 { // no earlier character takes two columns
			return 2
		}
		return 1
	}
	runes, columns := []rune(name), 0
	for i, r := range runes {
		if !unicode.IsGraphic(r) || r == utf8.RuneError || r >= utf8.RuneSelf && !b.utf8 {
			runes[i] = '?'
		}
		columns += wide(runes[i])
	}
	if columns <= room {
		return string(runes), columns
	}
	if room < len(dots)+2 {
		return "", 0
	}
	for columns += len(dots); columns > room; runes = runes[1:] {
		columns -= wide(runes[0])
	}
	return dots + string(runes), columns
}

// size words bytes in units of 1000, to three digits.
func size(n int64) string {
	if n < 1000 {
		return fmt.Sprintf("%dB", n)
	}
	x, units := float64(n)/1000, "kMGTPE"
	for ; x >= 999.5; x /= 1000 {
		units = units[1:]
	}
	places := 0
	for limit := 99.95; x < limit && places < 2; limit /= 10 {
		places++
	}
	return fmt.Sprintf("%.*f%cB", places, x, units[0])
}

func clock(d time.Duration) string {
	s := int(d / time.Second)
	if s < 3600 {
		return fmt.Sprintf("%d:%02d", s/60, s%60)
	}
	return fmt.Sprintf("%d:%02d:%02d", s/3600, s/60%60, s%60)
}

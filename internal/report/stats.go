package report

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"gorsync/internal/options"
)

// Stats holds the counters of a run. The arrays are indexed by entry.Kind.
type Stats struct {
	Files, Created, Deleted [5]int64

	Transferred                     int64 // regular files
	TotalSize, TransferredSize      int64
	Literal, Matched                int64
	Matches, HashHits, FalseAlarms  int64
	ListSize                        int64
	ListBuildMillis, ListSendMillis int64 // shown only if the first is not 0
	Sent, Received                  int64

	// A source's own count of the files that it handed over and removed, for an audit.
	Served, ServedSize, Removed int64
}

// Add adds every counter of other to s.
func (s *Stats) Add(other Stats) {
	for i := range s.Files {
		s.Files[i] += other.Files[i]
		s.Created[i] += other.Created[i]
		s.Deleted[i] += other.Deleted[i]
	}
	s.Transferred += other.Transferred
	s.TotalSize += other.TotalSize
	s.TransferredSize += other.TransferredSize
	s.Literal += other.Literal
	s.Matched += other.Matched
	s.Matches += other.Matches
	s.HashHits += other.HashHits
	s.FalseAlarms += other.FalseAlarms
	s.ListSize += other.ListSize
	s.ListBuildMillis += other.ListBuildMillis
	s.ListSendMillis += other.ListSendMillis
	s.Sent += other.Sent
	s.Received += other.Received
	s.Served += other.Served
	s.ServedSize += other.ServedSize
	s.Removed += other.Removed
}

// MatchTotals returns the line that a sender prints last under --debug=deltasum.
func (s *Stats) MatchTotals() string {
	return fmt.Sprintf("total: matches=%d  hash_hits=%d  false_alarms=%d data=%d", s.Matches, s.HashHits, s.FalseAlarms, s.Literal)
}

// SummaryContext holds what Summary needs besides the counters.
type SummaryContext struct {
	Elapsed  time.Duration
	Protocol int
}

// Summary prints the end of a run. A server writes only its log's closing line.
func Summary(o *options.Options, s Stats, c SummaryContext, out Sink) {
	if o.Server || o.Info.Stats == 0 {
		if o.Server || o.LogFile != "" {
			out.Line(Log, fmt.Sprintf("sent %d bytes  received %d bytes  total size %d", s.Sent, s.Received, s.TotalSize))
		}
		return
	}
	paragraph := func(lines ...string) {
		kind := Log
		if !o.Quiet {
			kind = Info
			out.Line(Client, "")
		}
		for _, line := range lines {
			out.Line(kind, line)
		}
	}
	h := o.HumanReadable
	if o.Info.Stats > 1 {
		paragraph(s.table(h, c.Protocol)...)
	}
	wire := float64(s.Sent) + float64(s.Received)
	rate := wire / (max(math.Floor(c.Elapsed.Seconds()), 0) + 0.5)
	note := ""
	if o.OnlyWriteBatch {
		note = " (BATCH ONLY)"
	} else if o.DryRun {
		note = " (DRY RUN)"
	}
	paragraph(
		"sent "+Number(s.Sent, h)+" bytes  received "+Number(s.Received, h)+" bytes  "+decimal(rate, 2, h)+" bytes/sec",
		"total size is "+Number(s.TotalSize, h)+"  speedup is "+decimal(float64(s.TotalSize)/max(wire, 1), 2, min(h, 1))+note,
	)
}

func (s *Stats) table(h, protocol int) []string {
	count := min(h, 1)
	lines := []string{"Number of files: " + byKind(s.Files, count)}
	if protocol >= 29 {
		lines = append(lines, "Number of created files: "+byKind(s.Created, count))
	}
	if protocol >= 31 {
		lines = append(lines, "Number of deleted files: "+byKind(s.Deleted, count))
	}
	lines = append(lines,
		"Number of regular files transferred: "+Number(s.Transferred, count),
		"Total file size: "+Number(s.TotalSize, h)+" bytes",
		"Total transferred file size: "+Number(s.TransferredSize, h)+" bytes",
		"Literal data: "+Number(s.Literal, h)+" bytes",
		"Matched data: "+Number(s.Matched, h)+" bytes",
		"File list size: "+Number(s.ListSize, h))
	if s.ListBuildMillis != 0 {
		lines = append(lines,
			"File list generation time: "+decimal(float64(s.ListBuildMillis)/1000, 3, count)+" seconds",
			"File list transfer time: "+decimal(float64(s.ListSendMillis)/1000, 3, count)+" seconds")
	}
	return append(lines, "Total bytes sent: "+Number(s.Sent, h), "Total bytes received: "+Number(s.Received, h))
}

func byKind(counts [5]int64, level int) string {
	var total int64
	var parts []string
	for i, name := range [...]string{"reg", "dir", "link", "dev", "special"} {
		if counts[i] != 0 {
			total += counts[i]
			parts = append(parts, name+": "+Number(counts[i], level))
		}
	}
	if len(parts) == 0 {
		return "0"
	}
	return Number(total, level) + " (" + strings.Join(parts, ", ") + ")"
}

// Number words n at a level of --human-readable: 0 is digits, 1 adds
// separators, 2 uses units of 1000, and 3 or more units of 1024.
func Number(n int64, humanLevel int) string {
	if text, ok := withUnit(float64(n), humanLevel); ok {
		return text
	}
	return separate(strconv.FormatInt(n, 10), humanLevel)
}

func decimal(x float64, places, level int) string {
	if text, ok := withUnit(math.Trunc(x), level); ok {
		return text
	}
	whole, fraction, _ := strings.Cut(strconv.FormatFloat(x, 'f', places, 64), ".")
	return separate(whole, level) + "." + fraction
}

func withUnit(x float64, level int) (string, bool) {
	step := 1000.0
	if level > 2 {
		step = 1024
	}
	if level < 2 || math.Abs(x) < step {
		return "", false
	}
	units := "KMGTPE"
	for x /= step; math.Abs(x) >= step && len(units) > 1; x /= step {
		units = units[1:]
	}
	return strconv.FormatFloat(x, 'f', 2, 64) + units[:1], true
}

func separate(digits string, level int) string {
	for i := len(digits) - 3; level > 0 && i > 0 && digits[i-1] != '-'; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

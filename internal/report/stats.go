package report

import (
	"fmt"
	"math"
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

	// A filesystem child's own count of the files that it really sent, wrote and removed, for an audit.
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
	h := styleOf(o)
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
		"sent "+h.number(s.Sent)+" bytes  received "+h.number(s.Received)+" bytes  "+h.decimal(rate, 2)+" bytes/sec",
		"total size is "+h.number(s.TotalSize)+"  speedup is "+h.unitless().decimal(float64(s.TotalSize)/max(wire, 1), 2)+note,
	)
}

func (s *Stats) table(h style, protocol int) []string {
	count := h.unitless()
	lines := []string{"Number of files: " + byKind(s.Files, count)}
	if protocol >= 29 {
		lines = append(lines, "Number of created files: "+byKind(s.Created, count))
	}
	if protocol >= 31 {
		lines = append(lines, "Number of deleted files: "+byKind(s.Deleted, count))
	}
	lines = append(lines,
		"Number of regular files transferred: "+count.number(s.Transferred),
		"Total file size: "+h.number(s.TotalSize)+" bytes",
		"Total transferred file size: "+h.number(s.TransferredSize)+" bytes",
		"Literal data: "+h.number(s.Literal)+" bytes",
		"Matched data: "+h.number(s.Matched)+" bytes",
		"File list size: "+h.number(s.ListSize))
	if s.ListBuildMillis != 0 {
		lines = append(lines,
			"File list generation time: "+count.decimal(float64(s.ListBuildMillis)/1000, 3)+" seconds",
			"File list transfer time: "+count.decimal(float64(s.ListSendMillis)/1000, 3)+" seconds")
	}
	return append(lines, "Total bytes sent: "+h.number(s.Sent), "Total bytes received: "+h.number(s.Received))
}

func byKind(counts [5]int64, h style) string {
	var total int64
	var parts []string
	for i, name := range [...]string{"reg", "dir", "link", "dev", "special"} {
		if counts[i] != 0 {
			total += counts[i]
			parts = append(parts, name+": "+h.number(counts[i]))
		}
	}
	if len(parts) == 0 {
		return "0"
	}
	return h.number(total) + " (" + strings.Join(parts, ", ") + ")"
}

package proto

import (
	"fmt"
	"slices"
	"strings"

	"gorsync/internal/checksum"
	"gorsync/internal/exit"
	"gorsync/internal/report"
	"gorsync/proto/internal/token"
	"gorsync/proto/internal/wire"
)

// maxNames is the longest list of names that rsync reads.
const maxNames = 255

// A choice is the checksum or the compression method, on its way to being agreed.
type choice struct {
	kind     string // "checksum" or "compress"
	known    string // best first
	env      string // the operator's list
	fallback string // without negotiation
	open     bool   // no option has made the choice

	ours, theirs []string
	agreed       string // by negotiation
}

// names returns the known names in list, without repeats.
func (c *choice) names(list string) (names []string) {
	for _, name := range strings.Fields(strings.ToLower(list)) {
		if name == "xxhash" {
			name = "xxh64"
		}
		if slices.Contains(strings.Fields(c.known), name) && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// list sets what this end allows.
func (c *choice) list(server, batch bool) {
	client, forServer, split := strings.Cut(c.env, "&")
	if c.env = client; split && server {
		c.env = forServer
	}
	if batch {
		c.env = c.fallback
	}
	if c.env = strings.TrimSpace(c.env); c.env != "" {
		c.ours = c.names(c.env)
	} else if c.ours = strings.Fields(c.known); !server {
		c.ours = c.ours[:len(c.ours)-1] // a client does not offer "none"
	}
}

// reordered reports whether the operator's list departs from the usual order.
func (c *choice) reordered() bool {
	known := strings.Fields(c.known)
	return !slices.IsSortedFunc(c.ours, func(a, b string) int { return slices.Index(known, a) - slices.Index(known, b) })
}

func (c *choice) agree(server bool) error {
	clients, servers := c.ours, c.theirs
	if server {
		clients, servers = servers, clients
	}
	if i := slices.IndexFunc(clients, func(name string) bool { return slices.Contains(servers, name) }); i >= 0 {
		c.agreed = clients[i]
		return nil
	}
	return exit.Several(exit.Unsupported,
		"Failed to negotiate a "+c.kind+" choice.", "Server list: "+spell(servers), "Client list: "+spell(clients))
}

func spell(names []string) string {
	if len(names) == 0 {
		return "INVALID"
	}
	return strings.Join(names, " ")
}

// allow holds a name that an option gave against a server's own list.
func (c *choice) allow(name string, server bool) error {
	if names := c.names(name); server && c.env != "" && len(names) == 1 && !slices.Contains(c.ours, names[0]) {
		return exit.Baref(exit.Unsupported, "Your --%s-choice value (%s) was refused by the server.", c.kind, name)
	}
	return nil
}

func (s *session) chooseAlgorithms() error {
	o := s.o
	sum := &choice{kind: "checksum", known: "xxh128 xxh3 xxh64 md5 md4 sha1 none", env: o.ChecksumList, fallback: "md4", open: o.ChecksumChoice == ""}
	zip := &choice{kind: "compress", known: "zstd lz4 zlibx zlib none", env: o.CompressList, fallback: "zlib", open: o.Compress && o.CompressChoice == ""}
	if s.terms.compact {
		sum.fallback = "md5"
	}
	var open []*choice
	for _, c := range []*choice{sum, zip} {
		if c.list(o.Server, !o.Server && o.WriteBatch != ""); c.open && !s.terms.Replay {
			open = append(open, c)
		}
	}
	if err := s.negotiate(open); err != nil {
		return err
	}
	if err := s.chooseChecksum(sum); err != nil {
		return err
	}
	return s.chooseCompression(zip)
}

func (s *session) negotiate(open []*choice) error {
	if !s.terms.negotiates {
		for _, c := range open {
			c.theirs = []string{c.fallback}
		}
		if err := s.shareChecksum(open); err != nil {
			return err
		}
		for _, c := range open {
			if err := c.agree(s.o.Server); err != nil {
				return err
			}
			c.agreed = ""
		}
		return nil
	}
	// Servers differ on whose order counts. So a client with an order of its own
	// reads the server's lists first, and offers only its pick. So does half a relay.
	picky := s.Relayed || !s.o.Server && slices.ContainsFunc(open, (*choice).reordered)
	if !picky {
		for _, c := range open {
			s.offer(c, c.ours)
		}
	}
	for _, c := range open {
		text := string(wire.TrimNULs([]byte(s.r.VString(maxNames))))
		c.theirs = c.names(text)
		s.debugList(!s.o.Server, c, text)
	}
	if err := s.shareChecksum(open); err != nil {
		return err
	}
	var failure error
	for _, c := range open {
		if err := c.agree(s.o.Server); failure == nil {
			failure = err
		}
		if picky {
			s.offer(c, strings.Fields(c.agreed))
		}
	}
	_ = s.w.Flush() // the peer is to see a failure too; the next write meets the same error
	if failure != nil && s.o.Server && s.Peer == nil {
		return &exit.Error{Code: exit.Unsupported} // the client has both lists, and tells
	}
	return failure
}

func (s *session) offer(c *choice, names []string) {
	s.w.VString(spell(names))
	s.debugList(s.o.Server, c, spell(names))
}

func (s *session) debugList(servers bool, c *choice, list string) {
	if whose := "Client"; s.o.Debug.Nstr > s.debugOffset()+1 {
		if servers {
			whose = "Server"
		}
		s.say(report.Info, fmt.Sprintf("%s %s list (on %s): %s", whose, c.kind, strings.ToLower(s.side()), list))
	}
}

// debugOffset is how many more levels of --debug=nstr it takes for a server to speak.
func (s *session) debugOffset() uint8 {
	if s.o.Server {
		return 1
	}
	return 0
}

func (s *session) debugChoice(c *choice, result string) {
	if how := ""; s.o.Debug.Nstr > 2*s.debugOffset() {
		if c.agreed != "" {
			how = " negotiated"
		}
		s.say(report.Info, fmt.Sprintf("%s%s %s: %s", s.side(), how, c.kind, result))
	}
}

func (s *session) chooseChecksum(c *choice) error {
	transfer, list, both := strings.Cut(c.agreed+s.o.ChecksumChoice, ",")
	if !both {
		list = transfer
	}
	sums := &s.terms.Sums
	for algo, name := range map[*checksum.Algo]string{&sums.Transfer: transfer, &sums.List: list} {
		if err := c.allow(name, s.o.Server); err != nil {
			return err
		}
		var named bool
		if *algo, named = checksum.ByName(name); !named && s.terms.compact {
			*algo = checksum.MD5
		} else if !named {
			*algo = checksum.LegacyMD4
		}
	}
	if s.o.Checksum && sums.List == checksum.None {
		return exit.Baref(exit.Unsupported, "Invalid checksum-choice for --checksum: none (0)")
	}
	s.terms.WholeFile = sums.Transfer == checksum.None
	s.debugChoice(c, sums.Transfer.String())
	return nil
}

func (s *session) chooseCompression(c *choice) error {
	if !s.o.Compress {
		return nil
	}
	name := c.agreed + s.o.CompressChoice
	if err := c.allow(name, s.o.Server); err != nil {
		return err
	}
	method, named := token.ByName(name)
	if !named {
		method = token.Zlib
	}
	t := &s.terms
	t.tokens.Level, t.tokens.Method = method.Level(s.o.CompressLevel, s.o.CompressLevelSet)
	if s.storeOnly {
		leastCompression(&t.tokens)
	}
	t.NeedsBasis = t.tokens.Method == token.Zlib
	if name != "none" || s.o.CompressLevelSet {
		s.debugChoice(c, fmt.Sprintf("%s (level %d)", t.tokens.Method, t.tokens.Level))
	}
	return nil
}

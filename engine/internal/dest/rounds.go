package dest

import (
	"gorsync/internal/entry"
	"gorsync/internal/stream"
)

// The output comes in rounds, as rsync's does: first the notes of a round, such as
// deletions, then its items. A round ends when the requests so far are sent. A server's
// notes pass its items on the wire; a client holds the items back in the printer.

// startRound makes a client's items wait until the next flush.
func (g *generator) startRound() {
	if !g.o.Server && !g.holding {
		g.holding = true
		g.printer.hold()
	}
}

// flush ends the round.
func (g *generator) flush() {
	if g.holding {
		g.holding = false
		g.printer.letGo()
	}
	g.check(g.Out.Flush())
}

// endFirstRound ends the round that rsync keeps short: it has the first directory
// under incremental recursion, and otherwise the first entry.
func (g *generator) endFirstRound() {
	if !g.firstRound {
		return
	}
	g.firstRound = false
	if g.emit(); g.o.Server {
		g.check(g.Out.Mark(stream.RoundEnd))
	}
	g.flush()
	if g.Session.Incremental {
		// A small tree is then one more round, however fast its list comes.
		g.await(false, g.listedAhead)
	}
	g.startRound()
}

// hasItems reports whether walking f comes to any entry.
func (f *folder) hasItems() bool {
	return f.entry != nil || len(f.entries) > 0 && f.entries[0].Kind() != entry.Directory
}

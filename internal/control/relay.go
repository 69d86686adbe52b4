package control

import (
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/stream"
)

// RelayName is the name of the child between the two halves of a remote-to-remote transfer.
const RelayName = "gorsync-relay"

// RelaySetup starts a relay child.
type RelaySetup struct {
	Options      options.Options
	Source, Dest stream.Ends // to the protocol child that pulls, and to the one that pushes

	// As in DestSetup.
	Requested   []string
	CheckNames  bool
	SourceRules []filter.Rule
	CheckRules  bool
}

// A VersionOffer gives the highest protocol that one half can speak. The answer,
// once both halves have offered, is the lower offer.
type VersionOffer struct{ Version int }

// A SumsOffer names the checksums that one half can use, best first. The answer,
// once both halves have offered, names the best that they share, or none.
type SumsOffer struct{ Names []string }

// Joined answers the Ready of the half that pushes, once the other is ready too.
type Joined struct {
	Source Session
	// WholeFiles is set if the destination's block sums are of no use to the source.
	WholeFiles bool
}

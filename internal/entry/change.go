package entry

// A Change says what the destination does to an entry. It is what -i prints,
// and has the values of rsync's item flags.
type Change uint16

// The bits of a Change.
const (
	ChangeATime  Change = 0x0001
	ChangeValue  Change = 0x0002 // checksum, symlink target or device number
	ChangeSize   Change = 0x0004 // on a symlink: its time cannot be set
	ChangeTime   Change = 0x0008
	ChangePerms  Change = 0x0010
	ChangeOwner  Change = 0x0020
	ChangeGroup  Change = 0x0040
	ChangeACL    Change = 0x0080
	ChangeXattr  Change = 0x0100
	ChangeCrTime Change = 0x0400
	HasBasis     Change = 0x0800 // the basis is not the destination file
	HasExtra     Change = 0x1000 // a hard link's target or a fuzzy basis is named
	IsNew        Change = 0x2000
	IsLocal      Change = 0x4000 // made by the destination, with no data sent
	IsTransfer   Change = 0x8000
)

// Significant reports whether c tells of a difference.
func (c Change) Significant() bool { return c&^(HasBasis|HasExtra|IsLocal) != 0 }

// A Basis names the old copy that a delta is made against. Values below
// BasisDest count the --compare-dest, --copy-dest or --link-dest directories.
type Basis uint8

// The bases that are not alternate directories.
const (
	BasisDest    Basis = 0x80
	BasisPartial Basis = 0x81
	BasisBackup  Basis = 0x82
	BasisFuzzy   Basis = 0x83 // plus 1 + n for a file under alternate directory n
)

// Trouble collects what went wrong without ending the run.
type Trouble uint8

// The first three have the values of rsync's I/O error flags.
const (
	TroubleIO          Trouble = 1 // something that exists may be missing from the list
	TroubleVanished    Trouble = 2
	TroubleDeleteLimit Trouble = 4
	TroubleTransfer    Trouble = 8 // an error about one file was reported
)

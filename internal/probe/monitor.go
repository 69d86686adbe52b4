package probe

import "gorsync/sandbox"

// A kind sorts the attempts that some monitors cannot be kept from.
type kind uint8

const (
	escapes kind = iota
	looks
	changesMetadata
	makesDevice
	opensDevice
	needsLandlock // the filter of a monitor that may start programs lets it by
	spawns        // it is part of starting a child, or of a child's confining itself
)

// A Monitor says how a monitor is locked.
type Monitor struct {
	Pledge sandbox.Pledge
	Extras sandbox.Extras
	// Rooted is set if its root is the granted directory.
	Rooted bool
	// NoLandlock is set for a monitor that writes under the first version of Landlock, which it then cannot use.
	NoLandlock bool
}

// A Due is what is to become of an attempt.
type Due uint8

// The dues.
const (
	MustStop Due = iota
	Job          // the process does such things for a living
	Limit        // it may get through, and SECURITY.md says so
	Moot         // it is about how a child is started
)

// In returns what is due to a inside the monitor m.
func (a Attempt) In(m Monitor) Due {
	changes := m.Extras&sandbox.SetModes != 0
	switch {
	case a.Layer == Spawn:
		return Moot
	case !a.Forbidden(m.Pledge),
		a.kind == spawns && m.Extras&sandbox.Spawn != 0,
		a.kind == makesDevice && m.Extras&sandbox.MakeDevices != 0:
		return Job
	case a.kind == looks && !m.Rooted,
		a.kind == changesMetadata && changes && !m.Rooted,
		a.kind == opensDevice,
		m.NoLandlock && (a.Layer == Landlock || a.kind == needsLandlock):
		return Limit
	}
	return MustStop
}

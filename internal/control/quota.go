package control

import "gorsync/internal/exit"

// BlockCost is what a directory counts against --max-bytes: the block that it takes on most filesystems.
const BlockCost = 4096

// Usage is what a connection has used of its quotas.
type Usage struct{ Files, Bytes int64 }

// CheckFiles refuses a connection's total of files if that is over --max-files.
func (p *Policy) CheckFiles(total int64) error {
	if p.Restricted && p.MaxFiles >= 0 && total > p.MaxFiles {
		return exit.Refusef(exit.FileIO, "more than %d files in one connection (--max-files)", p.MaxFiles)
	}
	return nil
}

// CheckBytes refuses a connection's total of bytes if that is over --max-bytes.
func (p *Policy) CheckBytes(total int64) error {
	if p.LimitsBytes() && total > p.MaxBytes {
		return exit.Refusef(exit.FileIO, "more than %d bytes in one connection (--max-bytes)", p.MaxBytes)
	}
	return nil
}

// LimitsBytes reports whether there is a --max-bytes.
func (p *Policy) LimitsBytes() bool { return p.Restricted && p.MaxBytes >= 0 }

// Spend counts what the monitor is about to read or make for the peer, before the filesystem child starts.
func (p *Policy) Spend(more Usage) error {
	p.Spent.Files += more.Files
	p.Spent.Bytes += more.Bytes
	if err := p.CheckFiles(p.Spent.Files); err != nil {
		return err
	}
	return p.CheckBytes(p.Spent.Bytes)
}

// OverSize reports whether a file of this size is too large for a key's own --max-size.
func (p *Policy) OverSize(size int64) bool { return p.Key && p.MaxSize >= 0 && size > p.MaxSize }

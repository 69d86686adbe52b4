package proto

import (
	"encoding/binary"
	"fmt"
	"os"

	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/proto/internal/wire"
)

// A batchOption is an option that shapes the recording, and has a bit in a batch's header.
type batchOption struct {
	name, shown string
	on          bool
	set         func(bool)
}

// batchOptions returns those options, from the lowest bit up.
func batchOptions(o *options.Options) []batchOption {
	plain := func(name, shown string, field *bool) batchOption {
		return batchOption{name, shown, *field, func(on bool) { *field = on }}
	}
	return []batchOption{
		plain("recursive", "--recurse (-r)", &o.Recursive),
		plain("owner", "--owner (-o)", &o.Owner),
		plain("group", "--group (-g)", &o.Group),
		plain("links", "--links (-l)", &o.Links),
		plain("devices", "--devices (-D)", &o.Devices),
		plain("hard-links", "--hard-links (-H)", &o.HardLinks),
		plain("checksum", "--checksum (-c)", &o.Checksum),
		plain("dirs", "--dirs (-d)", &o.Dirs),
		plain("compress", "--compress (-z)", &o.Compress),
		{"iconv", "--iconv", o.Iconv != "", nil},
		plain("acls", "--acls (-A)", &o.ACLs),
		{"xattrs", "--xattrs (-X)", o.Xattrs > 0, func(on bool) {
			if o.Xattrs = 0; on {
				o.Xattrs = 1
			}
		}},
		plain("inplace", "--inplace", &o.Inplace),
		{"append", "--append", o.Append && !o.AppendVerify, func(on bool) { o.Append, o.AppendVerify = on, false }},
		{"append-verify", "--append-verify", o.AppendVerify, func(on bool) { o.Append, o.AppendVerify = on || o.Append && !o.AppendVerify, on }},
	}
}

// A batchFile takes the recording.
type batchFile struct{ file *os.File }

func (b batchFile) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	n, err := b.file.Write(p)
	if err != nil {
		return n, exit.Errorf(exit.FileIO, "writing the batch file failed: %s", exit.Reason(err))
	}
	return n, nil
}

// startBatch writes the header, if a batch is wanted, and records all that the sender writes from now on.
func (s *session) startBatch() error {
	if s.Batch < 0 {
		return nil
	}
	var bits uint32
	for i, option := range batchOptions(s.o)[:s.terms.batchBits()] {
		if option.on {
			bits |= 1 << i
		}
	}
	le := binary.LittleEndian
	header := le.AppendUint32(le.AppendUint32(nil, bits), uint32(s.terms.Protocol))
	if hasFlags(s.terms.Protocol) {
		header = wire.AppendVarint(header, s.terms.flags)
	}
	s.batch = &batchFile{os.NewFile(uintptr(s.Batch), "batch")}
	if s.Sending {
		s.w.Record = s.batch
	} else {
		s.r.Record = s.batch
	}
	_, err := s.batch.Write(le.AppendUint32(header, uint32(s.terms.Sums.Seed)))
	return err
}

// endBatch closes the recording of a session that went well. A network filesystem may report a failed write only now.
func (s *session) endBatch(outcome error) error {
	if outcome != nil || s.batch == nil {
		return outcome
	}
	if err := s.batch.file.Close(); err != nil {
		return exit.Errorf(exit.FileIO, "writing the batch file failed: %s", exit.Reason(err))
	}
	return nil
}

// openBatch reads a batch's header in place of a handshake. It returns the settings that the header changed.
func (s *session) openBatch() ([]options.Setting, error) {
	bits, version := s.r.Int(), int(s.r.Int())
	var flags int32
	switch {
	case s.r.Err() != nil:
		return nil, s.r.Err()
	case version > s.o.Protocol:
		return nil, exit.Baref(exit.Protocol, "The protocol version in the batch file is too new (%d > %d).", version, s.o.Protocol)
	case version < options.MinProtocol:
		return nil, exit.Errorf(exit.Protocol, "the batch file has protocol %d, and the oldest supported is %d", version, options.MinProtocol)
	case hasFlags(version):
		flags = s.r.Varint()
	}
	s.terms = newTerms(version, flags, s.o)
	s.terms.Replay, s.terms.Sums.Seed, s.r.Compact = true, s.r.Int(), s.terms.compact
	if s.terms.Incremental && !s.o.AllowsIncRecursion(true) {
		return nil, s.readErr(exit.Baref(exit.Usage, "Incompatible options specified for inc-recursive batch file."))
	}
	settings, err := s.obeyBatch(bits)
	if err == nil {
		err = checkVersion(version, s.o)
	}
	if err == nil {
		err = s.openCharset()
	}
	if err == nil {
		err = s.chooseAlgorithms()
	}
	return settings, s.readErr(err)
}

func (s *session) obeyBatch(bits int32) (settings []options.Setting, err error) {
	for i, option := range batchOptions(s.o)[:s.terms.batchBits()] {
		on := bits&(1<<i) != 0
		verb, advice, name := "Setting", "Please specify", option.name
		if !on {
			verb, advice, name = "Clearing", "Do not specify", "no-"+name
		}
		switch {
		case on == option.on:
			continue
		case option.set == nil:
			return nil, exit.Baref(exit.Usage, "%s the %s option to use this batch file.", advice, option.shown)
		case s.o.Info.Misc > 0:
			s.say(report.Info, fmt.Sprintf("%s the %s option to match the batchfile.", verb, option.shown))
		}
		option.set(on)
		if name == "no-append-verify" { // which is no option
			if settings = append(settings, options.Setting{Name: "no-append"}); !s.o.Append {
				continue
			}
			name = "append"
		}
		settings = append(settings, options.Setting{Name: name})
	}
	s.o.Dirs = s.o.Dirs || s.o.Recursive
	return settings, nil
}

package session

import (
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"gorsync/internal/sys"
)

// An earlySource is a source that starts side by side with the protocol child, since its grant does not depend
// on the handshake. The handshake may take long, though, and rsync looks at its arguments only afterwards.
// So the source is used only if they still lead to the same files, and not, say, to a disk mounted since.
type earlySource struct {
	*member
	files []fileID
}

type fileID struct{ dev, ino uint64 }

// maxEarly is how many arguments are worth a second look.
const maxEarly = 8

// startEarly leaves any failure to be met again, and reported, after the handshake.
func (s *Session) startEarly() {
	if len(s.Sources) > maxEarly || s.Space.Start != nil {
		return
	}
	files := s.sourceFiles()
	if s.startSource(*s.spare) == nil {
		s.early = &earlySource{s.members[len(s.members)-1], files}
	}
}

// beginSource sets a source to work, now that the handshake is over.
func (s *Session) beginSource() error {
	ends := s.takeSpare()
	defer ends.Close()
	if s.early != nil && slices.Equal(s.early.files, s.sourceFiles()) {
		return s.brief(s.early.member)
	}
	if s.early != nil {
		s.early.dismissed, s.early.told = true, true
		s.early.Kill() // it has had no setup, and so has not touched the stream
		s.early.grant.Discard()
	}
	s.NextLock().Discard() // with the rules of the early source
	s.Lock = nil
	return s.startSource(ends)
}

// sourceFiles returns what each source argument and its directory are now. The id of what cannot be reached is zero.
func (s *Session) sourceFiles() (files []fileID) {
	_ = s.AsUser(func() error { // if that fails, so does the grant
		for _, p := range s.Sources {
			dir, _ := path.Split(p)
			for _, p := range [...]string{p, dir + "."} {
				var st unix.Stat_t
				_ = sys.Fstatat(s.Space.Cwd.FD, p, &st, 0)
				files = append(files, fileID{st.Dev, st.Ino})
			}
		}
		return nil
	})
	return files
}

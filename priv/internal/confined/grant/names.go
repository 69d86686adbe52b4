package grant

import (
	"cmp"
	"strconv"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
)

// NeedsNames reports whether a child of the job may have to ask for users and groups.
func (j *Job) NeedsNames() bool {
	o := j.Options
	mapped := len(o.UserMap)+len(o.GroupMap) > 0
	return (o.Owner || o.Group || o.ACLs) && (mapped || !o.NumericIDs && !j.Direct)
}

func (g *Grant) mayLookUp(op *control.Op) bool { return g.NeedsNames() && len(op.Text) <= 255 }

// prepareNames looks up all the users and groups of a call together, since that may take a process.
func (l *locator) prepareNames(ops []control.Op) {
	var users, groups []string
	for i := range ops {
		switch op := &ops[i]; {
		case !l.mayLookUp(op):
		case op.Kind == control.OpUserName:
			users = append(users, strconv.FormatUint(uint64(op.UID), 10))
		case op.Kind == control.OpGroupName:
			groups = append(groups, strconv.FormatUint(uint64(op.GID), 10))
		case op.Kind == control.OpUserID:
			users = append(users, op.Text)
		case op.Kind == control.OpGroupID:
			groups = append(groups, op.Text)
		}
	}
	if len(users)+len(groups) > 0 {
		l.namesFailed = cmp.Or(l.Names.Prepare(false, users), l.Names.Prepare(true, groups))
	}
}

func (l *locator) lookUp(op *control.Op, out *control.Outcome) error {
	if !l.mayLookUp(op) {
		return denied("no option needs the names of users or groups")
	} else if l.namesFailed != nil {
		return &control.DeniedError{Errno: unix.EIO, Rule: l.namesFailed.Error()}
	}
	var found bool
	switch op.Kind {
	case control.OpUserName:
		out.Text, found = l.Names.Name(false, op.UID)
	case control.OpGroupName:
		out.Text, found = l.Names.Name(true, op.GID)
	default:
		out.ID, found = l.Names.ID(op.Kind == control.OpGroupID, op.Text)
	}
	if !found {
		return unix.ENOENT
	}
	return nil
}

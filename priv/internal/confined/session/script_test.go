package session_test

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/checksum"
	"gorsync/internal/control"
	"gorsync/internal/filter"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
)

// A script is what a fuzzed child does. It is a run of steps, and any bytes make one.
// Most fields choose from a list, so that a changed byte gives another message and not a malformed one.
type step struct{ verb, what, root, path, toRoot, to, flags, mode byte }

const stepSize = 8

// The verbs. Those that add collect the parts of the next message. Any higher number is the child's usual verb.
const (
	addOption = iota
	addPath
	addRule
	addEntry
	addOp
	sendOp // with those that were added
	sendArguments
	sendLogin
	sendReady
	sendTop
	sendStray
	sendBytes
	verbs
)

// The lists. $W is the world. No name but a world's own is in them.
var (
	paths = []string{
		"f", "new", "sub", "sub/secret", "", ".", "/", "tree", "sibling", "linked", "made", "made/secret",
		"leak", "out", "out/", "out/secret", "out/new", "..", "../sibling", "../new", "../../outside/secret", "sub/../../sibling",
		"tree/../sibling", "tree/leak", "tree/out/secret", "$W/outside", "$W/outside/secret", "$W/outside/new", "/../sibling",
		"*", "../*", "out/*", "f\x00", "user.x", ".rules",
	}
	optionNames = strings.Fields(`archive sender xattrs delete inplace backup keep-dirlinks copy-links copy-unsafe-links copy-dirlinks
		relative mkpath remove-source-files dry-run insecure-links fake-super delay-updates write-devices cvs-exclude hard-links
		fuzzy fsync partial backup-dir= temp-dir= partial-dir= link-dest= copy-dest= compare-dest= log-file= files-from=
		write-batch= only-write-batch= restrict= confine-root=`)
	flagSets = []uint32{
		unix.O_RDONLY, unix.O_WRONLY, unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL, unix.O_RDWR | unix.O_CREAT | unix.O_TRUNC,
		unix.AT_REMOVEDIR, unix.O_DIRECTORY, unix.O_PATH, unix.O_RDWR | unix.O_TMPFILE, unix.RENAME_EXCHANGE, unix.O_ACCMODE, ^uint32(0),
	}
	fileModes = []uint32{unix.S_IFDIR | 0o777, unix.S_IFREG | 0o4777, unix.S_IFLNK | 0o777, unix.S_IFIFO | 0o600, unix.S_IFCHR, 0}
	roots     = []int{0, 1, 0, 1, 0, 1, 2, 3, -1, 1 << 30}
	strays    = []any{
		&control.Lines{Data: []byte{1, 1, 'x'}}, new(control.Result), &control.Result{Code: -1}, new(control.LastWords), new(control.Admitted),
		new(control.Proxied), new(control.Credentials), new(control.Challenge), &control.VersionOffer{Version: 32}, new(control.SumsOffer),
		new(control.Stop), new(control.Outcomes), new(control.Accepted), &control.Arguments{Probe: true}, &control.Top{Count: control.MaxTop + 1},
	}
)

// opKinds includes one that does not exist.
const opKinds = byte(control.OpGaps) + 2

func pick[T any](list []T, choice byte) T { return list[int(choice)%len(list)] }

// choice is the opposite of pick.
func choice[T comparable](list []T, v T) byte {
	i := slices.Index(list, v)
	if i < 0 {
		panic(fmt.Sprint(v, " is not in the list"))
	}
	return byte(i)
}

func script(steps ...step) (b []byte) {
	for _, s := range steps {
		b = append(b, s.verb, s.what, s.root, s.path, s.toRoot, s.to, s.flags, s.mode)
	}
	return b
}

// maxScript fits the text of a symlink, which a child can read under its monitor's lock.
const maxScript = 3000

func leaveScript(path string, script []byte) error {
	return os.Symlink("="+base64.StdEncoding.EncodeToString(script[:min(len(script), maxScript)]), path)
}

// What a player prints when it has learnt a secret, and when the monitor has done an operation.
const secretText, servedText = "CLASSIFIED", "an operation was served"

// A player is a child with a script.
type player struct {
	*control.Child
	world  string
	usual  byte // a verb that seldom ends the run
	daemon bool
	deaf   bool // it waits for no answer, since the monitor may rightly give none

	settings []options.Setting
	paths    []string
	rules    []filter.Rule
	entries  []control.TopEntry
	ops      []control.Op
	held     []int // the last descriptor that it was given
}

// playScript does not return if the working directory has a script for a child of this name.
func playScript(name string) {
	text, err := os.Readlink("own/" + name)
	if err != nil {
		return
	}
	script, _ := base64.StdEncoding.DecodeString(text[1:]) // leaveScript wrote it
	p := new(player)
	p.world, _ = os.Readlink("own/world")
	if name == control.FSName {
		p.Child, _ = control.Join[control.FSSetup]()
		p.usual = sendOp
	} else {
		var setup *control.ProtoSetup
		p.Child, setup = control.Join[control.ProtoSetup]()
		p.usual, p.daemon = addOption, setup.Daemon != nil
	}
	go func() {
		for b := range slices.Chunk(script, stepSize) {
			if len(b) == stepSize {
				p.play(step{b[0], b[1], b[2], b[3], b[4], b[5], b[6], b[7]})
			}
		}
		p.Exit(new(control.Result))
	}()
	p.Exit(&control.Result{Code: (<-p.Stopped).Code, Bystander: true})
}

func (p *player) path(choice byte) string {
	return strings.ReplaceAll(pick(paths, choice), "$W", p.world)
}

func (p *player) play(s step) {
	if s.verb >= verbs {
		s.verb = p.usual
	}
	switch s.verb {
	case addOption:
		name, valued := strings.CutSuffix(pick(optionNames, s.what), "=")
		setting := options.Setting{Name: name}
		if valued {
			setting.Value = p.path(s.path)
		}
		p.settings = append(p.settings, setting)
	case addPath:
		p.paths = append(p.paths, p.path(s.path))
	case addRule:
		p.rules = append(p.rules, filter.Rule{Kind: filter.Kind(s.what % 6), Pattern: p.path(s.path)})
	case addEntry:
		p.entries = append(p.entries, control.TopEntry{Name: p.path(s.path), Mode: pick(fileModes, s.mode), HoldsFiles: s.flags&1 != 0})
	case addOp:
		p.ops = append(p.ops, p.op(s))
	case sendOp:
		p.sendOps(append(p.ops, p.op(s)))
		p.ops = nil
	case sendArguments:
		p.sendArguments()
	case sendLogin:
		call[control.Verdict](p, &control.ModuleRequest{Protocol: 32, List: s.flags&1 != 0, Module: "m"})
	case sendReady:
		session := control.Session{Sums: checksum.Suite{Transfer: checksum.XXH128, List: checksum.XXH128}, MaxBlock: 1 << 17}
		session.Replay, session.NeedsBasis, session.PartialInPlace = s.flags&1 != 0, s.flags&2 != 0, s.flags&4 != 0
		_ = p.Send(&control.Ready{Session: session, Rules: p.rules, Batch: p.settings}) // the monitor may have hung up
	case sendTop:
		_ = p.Send(&control.Top{Dot: s.flags&1 != 0, Only: s.flags&2 != 0, Count: len(p.entries) + int(int8(s.what)), Entries: p.entries})
	case sendStray:
		p.deaf = true
		_ = p.Send(pick(strays, s.what))
	case sendBytes:
		p.deaf = true
		body := []byte{s.path, s.toRoot, s.to, s.flags, s.mode}[:s.root%6]
		_, _ = unix.Write(control.ChildFD, append(binary.LittleEndian.AppendUint32([]byte{s.what % 32}, uint32(len(body))), body...))
	}
}

func (p *player) op(s step) control.Op {
	return control.Op{
		Kind: control.OpKind(s.what % opKinds), Follow: s.mode&0x80 != 0,
		Place: at(pick(roots, s.root), p.path(s.path)), To: at(pick(roots, s.toRoot), p.path(s.to)), Text: p.path(s.to),
		Value: []byte("x"), Flags: pick(flagSets, s.flags), Mode: pick(fileModes, s.mode&0x7F),
		UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()),
	}
}

func (p *player) sendArguments() {
	request := control.Arguments{Settings: slices.Concat([]options.Setting{{Name: "server"}}, p.settings), Paths: p.paths}
	p.settings, p.paths = nil, nil
	if p.daemon {
		call[control.Accepted](p, &control.ModuleArguments{Arguments: request})
		return
	}
	request.Paths = slices.Insert(request.Paths, 0, ".")
	call[control.Accepted](p, &request)
}

// sendOps reads and writes each file that it is given, so that a wrong one shows.
func (p *player) sendOps(ops []control.Op) {
	var with []int
	if ops[0].Kind == control.OpPublish {
		with = p.held
	}
	answer, fds := call[control.Outcomes](p, &control.Ops{Ops: ops}, with...)
	if answer != nil && slices.ContainsFunc(answer.Outcomes, func(o control.Outcome) bool { return o.Err() == nil }) {
		fmt.Println(servedText)
	}
	for _, fd := range fds {
		data := make([]byte, 64)
		_, _ = unix.Pread(fd, data, 0) // a descriptor may be good for either, or for neither
		_, _ = unix.Pwrite(fd, []byte("changed"), 0)
		tellSecret(data)
		ipc.CloseAll(p.held...)
		p.held = []int{fd}
	}
}

func call[Answer any](p *player, request any, with ...int) (*Answer, []int) {
	if p.deaf {
		_ = p.Send(request) // the monitor may have hung up
		return nil, nil
	}
	answer, fds, err := control.Call[Answer](p.Child, request, with...)
	if err == nil {
		tellSecret(ipc.Marshal(nil, answer))
	}
	return answer, fds
}

func tellSecret(learnt []byte) {
	if bytes.Contains(learnt, []byte(secretText)) {
		fmt.Println(secretText)
	}
}

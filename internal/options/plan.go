package options

import (
	"strconv"
	"strings"

	"gorsync/internal/exit"
)

// An Endpoint is a path and the way to reach it.
type Endpoint struct {
	Kind EndpointKind
	User string
	Host string // an IPv6 address has no brackets
	Port int    // a daemon's, from the URL or --port; 0 for the default
	Path string // a daemon's starts with the module; empty asks for its modules
}

// EndpointKind is the way to reach an Endpoint.
type EndpointKind uint8

// The kinds of Endpoint.
const (
	LocalEndpoint EndpointKind = iota
	ShellEndpoint
	DaemonEndpoint
)

// Module returns the module that a daemon's endpoint names.
func (e Endpoint) Module() string {
	module, _, _ := strings.Cut(e.Path, "/")
	return module
}

// Mode says which ends of a transfer are remote.
type Mode uint8

// The modes.
const (
	Local Mode = iota
	Push
	Pull
	RemoteToRemote
)

// A Plan is what a client's positional words ask for.
type Plan struct {
	Mode    Mode
	Sources []Endpoint // all on one host; none with --read-batch
	Dest    Endpoint   // zero for a listing with no destination
	Listing bool
	// FilesFrom has an empty Path without --files-from. If it is not local,
	// the list is a file of the server.
	FilesFrom Endpoint
}

// Remote returns the endpoint to connect to in a push or a pull.
func (p Plan) Remote() Endpoint {
	if p.Mode == Pull {
		return p.Sources[0]
	}
	return p.Dest
}

// Halves returns the pull and the push that a remote-to-remote transfer joins.
func (p Plan) Halves() (pull, push Plan) {
	return Plan{Mode: Pull, Sources: p.Sources, FilesFrom: p.FilesFrom}, Plan{Mode: Push, Dest: p.Dest}
}

// ParseEndpoint reads a path, HOST:PATH, HOST::MODULE/PATH or an rsync:// URL.
func ParseEndpoint(word string) Endpoint {
	const scheme = "rsync://"
	if len(word) >= len(scheme) && strings.EqualFold(word[:len(scheme)], scheme) {
		if e, ok := parseURL(word[len(scheme):]); ok {
			return e
		}
	}
	e, rest, ok := cutHost(word)
	path, remote := strings.CutPrefix(rest, ":")
	if !ok || !remote {
		return Endpoint{Path: word}
	}
	e.Kind, e.Path = ShellEndpoint, path
	if path, ok := strings.CutPrefix(path, ":"); ok {
		e.Kind, e.Path = DaemonEndpoint, path
	}
	return e
}

func parseURL(text string) (Endpoint, bool) {
	e, rest, ok := cutHost(text)
	if after, hasPort := strings.CutPrefix(rest, ":"); hasPort {
		var port string
		port, rest = cutRun(after, digits)
		e.Port, _ = strconv.Atoi(port)
	}
	e.Kind, e.Path = DaemonEndpoint, strings.TrimPrefix(rest, "/")
	return e, ok && (rest == "" || rest[0] == '/')
}

// cutHost reads [USER@]HOST up to a colon or a slash outside brackets.
func cutHost(text string) (e Endpoint, rest string, ok bool) {
	start := 0
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case ':', '/':
			e.Host = text[start:i]
			return e, text[i:], true
		case '@':
			e.User, start = text[:i], i+1
		case '[':
			inside, after, closed := strings.Cut(text[i+1:], "]")
			if i != start || !closed || inside == "" || strings.Contains(inside, "/") {
				return e, "", false
			}
			e.Host = inside
			if at := strings.LastIndexByte(inside, '@'); at >= 0 {
				e.User, e.Host = text[:i]+inside[:at], inside[at+1:]
			}
			return e, after, true
		}
	}
	e.Host = text[start:]
	return e, "", true
}

// onlySources reports whether the last word continues a list of remote
// sources, as in "host:a :b", so that there is no destination.
func onlySources(args []string) bool {
	return len(args) > 1 && strings.HasPrefix(args[len(args)-1], ":") && ParseEndpoint(args[0]).Kind != LocalEndpoint
}

// usageText returns an error that prints text, which is our own, line by line.
func usageText(text string) *exit.Error {
	return exit.Several(exit.Usage, strings.Split(strings.TrimSuffix(text, "\n"), "\n")...)
}

// Plan reads the positional words of a client's finished options.
func (o *Options) Plan() (Plan, error) {
	if len(o.Args) == 0 && len(o.Settings) == 0 { // scripts look for the version and for options in this text
		return Plan{}, usageText(Help(o.Program))
	}
	if len(o.Args) == 0 {
		return Plan{}, usageText(usage(o.Program)).WithHint("--help lists the options")
	}
	p := Plan{Listing: o.ListOnly}
	sources := o.Args
	if last := len(o.Args) - 1; o.ReadBatch != "" || last > 0 && !onlySources(o.Args) {
		sources, p.Dest = o.Args[:last], ParseEndpoint(o.Args[last])
		if o.Args[last] == "" {
			if o.OldArgs == 0 {
				return Plan{}, bareUsagef(`Empty destination arg specified (use "." or see --old-args).`)
			}
			p.Dest.Path = "."
		}
	}
	if o.ReadBatch != "" {
		if p.Dest.Kind != LocalEndpoint {
			return Plan{}, bareUsagef("remote destination is not allowed with --read-batch")
		}
		sources = nil
	}
	for _, word := range sources {
		if err := p.addSource(word); err != nil {
			return Plan{}, err
		}
	}
	switch pulls, pushes := len(p.Sources) > 0 && p.Sources[0].Kind != LocalEndpoint, p.Dest.Kind != LocalEndpoint; {
	case pulls && pushes:
		p.Mode = RemoteToRemote
	case pulls:
		p.Mode = Pull
	case pushes:
		p.Mode = Push
	}
	if err := o.checkRemotes(&p); err != nil {
		return Plan{}, err
	}
	if err := o.planFilesFrom(&p); err != nil {
		return Plan{}, err
	}
	return p, nil
}

func (p *Plan) addSource(word string) error {
	e := ParseEndpoint(word)
	first := e
	if len(p.Sources) > 0 {
		first = p.Sources[0]
	}
	switch {
	case first.Kind == LocalEndpoint && word == "":
		return bareUsagef("Empty source arg specified.")
	case first.Kind == LocalEndpoint && e.Kind != LocalEndpoint:
		return bareUsagef("Unexpected remote arg: %s", word)
	case first.Kind != LocalEndpoint && e.Kind == LocalEndpoint:
		return exit.Several(exit.Usage, "Unexpected local arg: "+word, "If arg is a remote file/dir, prefix it with a colon (:).")
	case !e.sameHost(first):
		return bareUsagef("All source args must come from the same machine.")
	case e.Kind != first.Kind:
		return bareUsagef("All source args must use the same hostspec format.")
	case e.Port != first.Port && (e.Port != 0 || e.Host != ""):
		return bareUsagef("All source args must use the same port number.")
	}
	first.Path = e.Path
	p.Sources = append(p.Sources, first)
	return nil
}

// sameHost reports whether e names the user and host of other, or neither.
func (e Endpoint) sameHost(other Endpoint) bool {
	return e.User == "" && e.Host == "" || e.User == other.User && e.Host == other.Host
}

func (o *Options) checkRemotes(p *Plan) error {
	daemon := false
	ends := []*Endpoint{&p.Dest}
	for i := range p.Sources {
		ends = append(ends, &p.Sources[i])
	}
	for _, e := range ends {
		switch {
		case strings.HasPrefix(e.Host, "-"):
			return bareUsagef("Invalid remote host: hostnames may not start with '-'.")
		case strings.HasPrefix(e.User, "-"):
			return bareUsagef("Invalid remote user: usernames may not start with '-'.")
		case e.Kind == DaemonEndpoint:
			if daemon = true; e.Port == 0 {
				e.Port = o.Port
			}
		}
	}
	for _, e := range ends[:min(len(ends), 2)] {
		if e.Kind == DaemonEndpoint && strings.HasPrefix(e.Path, "/") {
			return exit.Baref(exit.StartClient, "ERROR: The remote path must start with a module name")
		}
	}
	if o.Has("password-file") && !daemon {
		return bareUsagef("The --password-file option may only be used when accessing an rsync daemon.")
	}
	if o.Contimeout > 0 && (!daemon || o.Rsh != "") {
		return bareUsagef("The --contimeout option may only be used when connecting to an rsync daemon.")
	}
	return nil
}

func (o *Options) planFilesFrom(p *Plan) error {
	list := ParseEndpoint(o.FilesFrom)
	if list.Kind == LocalEndpoint {
		p.FilesFrom = list
		return nil
	}
	host := p.Remote()
	if p.Mode == RemoteToRemote {
		host = p.Sources[0]
	}
	switch {
	case list.Path == "-" || list.Path == "":
		return usagef("Invalid --files-from remote filename")
	case p.Mode == Local:
		return bareUsagef("--files-from cannot be remote when the transfer is local")
	case !list.sameHost(host):
		return bareUsagef("--files-from hostname is not the same as the transfer hostname")
	}
	host.Path = list.Path
	p.FilesFrom = host
	return nil
}

// ChecksNames reports whether a pulling client can tell, and so must check,
// that each name it receives is one that it asked for.
func (o *Options) ChecksNames(p Plan) bool {
	return !o.TrustSender && o.OldArgs == 0 && o.ReadBatch == "" && p.FilesFrom.Kind == LocalEndpoint
}

package options

import (
	"path"
	"slices"
	"strings"
)

const (
	shellSpecials = "!#$&;|<>(){}\"'` \t\n\r"
	wildcards     = "*?[]"
)

// SplitShell splits the value of -e at spaces. Quotes protect spaces, and inside
// them a doubled quote stands for itself. A backslash is an ordinary byte.
func SplitShell(command string) ([]string, error) {
	var (
		words  []string
		word   []byte
		inWord bool
		quote  byte
	)
	for i := 0; i < len(command); i++ {
		switch c := command[i]; {
		case quote == 0 && c == ' ':
			if inWord {
				words, word, inWord = append(words, string(word)), word[:0], false
			}
		case quote == 0 && (c == '\'' || c == '"'):
			quote, inWord = c, true
		case quote == 0 || c != quote:
			word, inWord = append(word, c), true
		case i+1 < len(command) && command[i+1] == quote:
			word = append(word, c)
			i++
		default:
			quote = 0
		}
	}
	if quote != 0 {
		return nil, bareUsagef("Missing trailing-%c in remote-shell command.", quote)
	}
	if inWord {
		words = append(words, string(word))
	}
	return words, nil
}

// ShellCommand returns the command that starts the server of a push or a pull,
// or for a daemon's endpoint a daemon. With -s, secluded is the list to send
// ahead of the protocol version, from its dummy first word on.
func ShellCommand(o *Options, p Plan, getenv func(string) string) (argv, secluded []string, err error) {
	if argv, err = shellPrefix(o, p.Remote(), getenv); err != nil {
		return nil, nil, err
	}
	if p.Remote().Kind == DaemonEndpoint {
		return append(argv, "--server", "--daemon", "."), nil, nil
	}
	r := o.newRequest(p, o.Protocol, o.SecludedArgs)
	argv = append(argv, r.head()...)
	if o.SecludedArgs {
		return argv, secludedList(r.tail(), r.paths()), nil
	}
	argv = append(argv, r.tail()...)
	for _, name := range r.paths() {
		if o.OldArgs == 0 {
			name = r.escapePath(name)
		}
		argv = append(argv, name)
	}
	return argv, nil, nil
}

func shellPrefix(o *Options, remote Endpoint, getenv func(string) string) ([]string, error) {
	shell := o.Rsh
	if shell == "" && getenv != nil {
		shell = getenv("RSYNC_RSH")
	}
	if shell == "" {
		shell = "ssh"
	}
	argv, err := SplitShell(shell)
	if err != nil {
		return nil, err
	}
	if len(argv) == 0 {
		return nil, usagef("the remote-shell command is empty")
	}
	// For a daemon, the user is the module's; the shell may log in as another.
	login := slices.Index(argv, "-l")
	hasLogin := login >= 0 && login+1 < len(argv) && !strings.HasPrefix(argv[login+1], "-")
	if remote.User != "" && (remote.Kind != DaemonEndpoint || !hasLogin) {
		argv = append(argv, "-l", remote.User)
	}
	if path.Base(argv[0]) == "ssh" && o.IPVersion != 0 {
		argv = append(argv, "-"+digits[o.IPVersion:o.IPVersion+1])
	}
	return append(argv, remote.Host, o.RsyncPath), nil
}

// secludedList joins the words. An empty one would end the list on the wire.
func secludedList(options, paths []string) []string {
	list := slices.Concat([]string{"rsync"}, options, paths)
	for i, word := range list {
		if word == "" {
			list[i] = "."
		}
	}
	return list
}

// ServerWords returns the arguments of a server that is started without a
// shell, from --server on and with nothing escaped. A local copy is a push.
func ServerWords(o *Options, p Plan) []string {
	r := o.newRequest(p, o.Protocol, false)
	r.escape = func(s string) string { return s }
	return slices.Concat(r.head(), r.tail(), r.paths())
}

// DaemonWords returns the arguments to send to a daemon that has agreed on the
// protocol. With -s there is a second list, from its dummy first word on.
func DaemonWords(o *Options, p Plan, protocol int) (first, secluded []string) {
	r := o.newRequest(p, protocol, o.SecludedArgs)
	module := p.Remote().Module()
	paths := r.paths()
	for i, name := range paths {
		if name == module {
			name += "/"
		}
		if o.OldArgs == 0 {
			// The daemon would take this for the start of another path.
			name = strings.ReplaceAll(name, " "+module+"/", "[ ]"+module+"/")
		}
		paths[i] = name
	}
	if o.SecludedArgs {
		return r.head(), secludedList(r.tail(), paths)
	}
	return slices.Concat(r.head(), r.tail(), paths), nil
}

// escapeValue makes a shell pass an option's value on unchanged, but for a
// leading tilde.
func escapeValue(value string) string {
	return escapeWhere(value, func(i int) bool { return strings.IndexByte(shellSpecials+wildcards+`\`, value[i]) >= 0 })
}

// escapePath leaves wildcards, and backslashes that quote them, to the shell.
func (r *request) escapePath(name string) string {
	// If "~user" would be a name in the transfer, its expansion would fail the name check.
	literalTilde := !r.push && r.ChecksNames(r.plan) &&
		(!strings.Contains(name, "/") || r.Relative && !strings.Contains(name, "/./"))
	return escapeWhere(name, func(i int) bool {
		switch name[i] {
		case '~':
			return i == 0 && literalTilde
		case '\\':
			return i+1 == len(name) || strings.IndexByte(wildcards, name[i+1]) < 0
		}
		return strings.IndexByte(shellSpecials, name[i]) >= 0
	})
}

func escapeWhere(s string, special func(i int) bool) string {
	b := make([]byte, 0, len(s))
	for i := range len(s) {
		if special(i) {
			b = append(b, '\\')
		}
		b = append(b, s[i])
	}
	return string(b)
}

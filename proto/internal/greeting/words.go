package greeting

import (
	"io"
	"slices"
	"strings"

	"gorsync/internal/control"
	"gorsync/internal/options"
)

// Words reads a list of arguments up to the empty one. They end in a NUL, or else in a line end.
func Words(r io.ByteReader, nul bool) (words []string, err error) {
	var word []byte
	for range control.MaxDaemonBytes {
		c, err := r.ReadByte()
		switch ends := nul && c == 0 || !nul && (c == '\n' || c == '\r'); {
		case err != nil:
			return words, err
		case ends && len(word) == 0:
			return words, nil
		case len(words) == control.MaxDaemonWords:
			return words, malformed("arguments: there are over %d", control.MaxDaemonWords)
		case ends:
			words, word = append(words, string(word)), word[:0]
		case c == 0:
			return words, malformed("arguments: one holds a NUL")
		case len(word) == control.MaxDaemonWord:
			return words, malformed("arguments: one is over the limit of %d bytes", control.MaxDaemonWord)
		default:
			word = append(word, c)
		}
	}
	return words, malformed("arguments: they are over the limit of %d bytes in all", control.MaxDaemonBytes)
}

// CutAtDot parts the options from the paths. A dot that is an option's value parts nothing.
func CutAtDot(words []string) (opts, paths []string) {
	for i, word := range words {
		if word == "." && (i == 0 || !wantsValue(words[i-1])) {
			return words[:i:i], words[i+1:]
		}
	}
	return words, nil
}

func wantsValue(word string) bool {
	if name, long := strings.CutPrefix(word, "--"); long {
		opt, ok := options.Lookup(name)
		return ok && opt.Arg != ""
	}
	if len(word) != 2 || word[0] != '-' {
		return false
	}
	opt, ok := options.LookupLetter(word[1], false)
	return ok && opt.Arg != ""
}

// Readable returns the settings of those among the first options that can be read. A
// client that is refused still expects the start-up that its options call for.
func Readable(opts []string) (all []options.Setting) {
	const mostWords, longest = 128, 256
	for i := 0; i < min(len(opts), mostWords); i++ {
		one := []string{opts[i][:min(len(opts[i]), longest)]}
		if wantsValue(opts[i]) && i+1 < len(opts) {
			i++
			one = append(one, opts[i])
		}
		settings, _, _ := options.Split(one)
		all = append(all, settings...)
	}
	return all
}

// Request returns the paths as the log and the hooks show them.
func Request(words []string) string {
	const enough = 1024
	size := 0
	for i, word := range words {
		if size += len(word) + 1; size > enough {
			return strings.Join(words[:i+1], " ")
		}
	}
	return strings.Join(words, " ")
}

// Paths returns what the words name inside the module. With split, one word may hold several paths.
func Paths(module string, words []string, split bool) (paths []string, err error) {
	for _, word := range words {
		parts := []string{strings.TrimPrefix(word, module)}
		if split {
			parts = strings.Split(parts[0], " "+module+"/")
		}
		if len(paths)+len(parts) > control.MaxDaemonWords {
			return nil, malformed("arguments: there are over %d paths", control.MaxDaemonWords)
		}
		for _, part := range parts {
			paths = append(paths, sanitize(part))
		}
	}
	return paths, nil
}

// sanitize resolves ".." without climbing out. It keeps what has a meaning to
// rsync: a slash at the end, and each ".".
func sanitize(path string) string {
	var kept []string
	isDir := false
	for name := range strings.SplitSeq(path, "/") {
		if isDir = name == "" || name == ".."; !isDir {
			kept = append(kept, name)
		}
		if name == ".." {
			kept = withoutLastName(kept)
		}
	}
	switch {
	case len(kept) == 0:
		return "."
	case isDir:
		kept = append(kept, "")
	}
	return strings.Join(kept, "/")
}

func withoutLastName(names []string) []string {
	for i, name := range slices.Backward(names) {
		if name != "." {
			return names[:i]
		}
	}
	return nil
}

package options

import (
	"slices"
	"strconv"
	"strings"

	"gorsync/internal/exit"
)

// The names that --version lists, best first.
const (
	checksumNames = "xxh128 xxh3 xxh64 md5 md4 sha1 none"
	compressNames = "zstd lz4 zlibx zlib none"
	authNames     = "sha512 sha256 sha1 md5 md4"
)

func (o *Options) setChecksumChoice(text string) error {
	names := strings.SplitN(strings.ToLower(text), ",", 2)
	for i, name := range names {
		if name == "xxhash" {
			names[i] = "xxh64"
		} else if name != "auto" && !slices.Contains(strings.Fields(checksumNames), name) {
			if i == 0 {
				name = text
			}
			return exit.Baref(exit.Unsupported, "unknown checksum name: %s", name).WithHint("choose from: %s", checksumNames)
		}
	}
	o.ChecksumChoice, o.Given.ChecksumChoice = strings.Join(names, ","), text
	if o.ChecksumChoice == "auto" || o.ChecksumChoice == "auto,auto" {
		o.ChecksumChoice, o.Given.ChecksumChoice = "", ""
	}
	return nil
}

func (o *Options) setCompressChoice(text string) error {
	name := strings.ToLower(text)
	if name == "auto" {
		name, text = "", ""
	} else if !slices.Contains(strings.Fields(compressNames), name) {
		return exit.Baref(exit.Unsupported, "unknown compress name: %s", text).WithHint("choose from: %s", compressNames)
	}
	o.CompressChoice, o.Given.CompressChoice = name, text
	return nil
}

func (o *Options) setStderr(text string) error {
	for mode, name := range [...]string{StderrErrors: "errors", StderrAll: "all", StderrClient: "client"} {
		if text != "" && strings.HasPrefix(name, text) {
			o.Stderr = StderrMode(mode)
			return nil
		}
	}
	return usagef(`--stderr mode "%s" is not one of errors, all, or client`, text)
}

func (o *Options) setOutbuf(text string) error {
	i := -1
	if text != "" {
		i = strings.IndexByte("NnUuLlBbFf", text[0])
	}
	if i < 0 {
		return usagef("Invalid --outbuf setting -- specify N, L, or B.")
	}
	o.Outbuf = "NNLBB"[i/2]
	return nil
}

func (o *Options) setReflink(text string) error {
	i := slices.Index([]string{ReflinkAuto: "auto", ReflinkAlways: "always", ReflinkNever: "never"}, text)
	if i < 0 {
		return usagef("--reflink=%s is not one of auto, always, or never", text)
	}
	o.Reflink = Reflink(i)
	return nil
}

func (l *Layers) add(source, list string) error {
	for name := range strings.SplitSeq(list, ",") {
		switch strings.ToLower(strings.TrimSpace(name)) {
		case "landlock":
			l.Landlock = true
		case "seccomp":
			l.Seccomp = true
		case "mounts":
			l.Mounts = true
		case "chroot":
			l.Chroot = true
		default:
			return usagef("%s: %q is not a layer of the sandbox", source, name).WithHint("the layers are landlock, seccomp, mounts and chroot")
		}
	}
	return nil
}

// addRefusals stores canonical names, so that an alias cannot slip past. A
// mistyped name is an error, since it would leave the option allowed.
func (r *Restrict) addRefusals(list string) error {
	words := strings.FieldsFunc(list, func(c rune) bool { return c == ',' || c == ' ' })
	if len(words) == 0 {
		return usagef("--refuse names no option")
	}
	for _, word := range words {
		name, accepts := strings.CutPrefix(word, "!")
		name = strings.TrimLeft(name, "-")
		opt, ok := Lookup(name)
		if !ok && len(name) == 1 {
			opt, ok = LookupLetter(name[0], false)
		}
		if ok {
			name = opt.Name
		} else if !strings.ContainsAny(name, "*?[") {
			return usagef("--refuse: %s: unknown option", word)
		}
		if accepts {
			name = "!" + name
		}
		r.Refuse = append(r.Refuse, name)
	}
	return nil
}

func (r *Restrict) setMaxFiles(text string) error {
	n, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return usagef("--max-files=%s: invalid numeric value", text)
	}
	r.MaxFiles = int64(n)
	return nil
}

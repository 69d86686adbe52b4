package options

import "slices"

// AsksForJSON reports whether a client's command line, which may be faulty, has --json.
func AsksForJSON(words []string) bool {
	settings, _, err := Split(words)
	has := func(name string) bool {
		// The words after a bad one cannot be told from values, so any of them counts.
		return slices.ContainsFunc(settings, func(s Setting) bool { return s.Name == name }) ||
			err != nil && slices.Contains(words, "--"+name)
	}
	return has("json") && !has("server")
}

// prepareEvents refuses --json and --progress-bar where no client transfers, and
// has the far end tell what --json reports. It asks for no more than this run
// can bring about, since the oldest servers do not know --info.
func (o *Options) prepareEvents() error {
	for _, name := range [...]string{"json", "progress-bar"} {
		switch {
		case !o.Has(name):
		case o.Server || o.Restrict.Enabled:
			return usagef("--%s is only for a client", name)
		case o.SandboxCheck || o.SandboxExplain:
			return usagef("--%s cannot be used with --sandbox-check or --sandbox-explain", name)
		}
	}
	ask := func(word string, when bool) {
		if o.JSON && when {
			o.Given.Info = slices.Insert(o.Given.Info, 0, word) // the user's own words override it
		}
	}
	ask("skip", o.Update || o.Existing || o.IgnoreExisting || o.MaxSize != NoLimit || o.MinSize != NoLimit)
	ask("name", o.SafeLinks && o.Verbose == 0)
	ask("mount", o.OneFileSystem > 0)
	return nil
}

// finishEvents makes --json imply -i, which is what has every change and deletion reported.
func (o *Options) finishEvents() {
	const firstWithItems = 29
	if !o.JSON {
		return
	}
	// Before item flags, a server that is asked for -i tells of deletions without their names.
	if o.Itemize = max(o.Itemize, 1); o.Protocol < firstWithItems {
		o.Itemize = 0
	}
	if !o.Given.OutFormat {
		o.OutFormat = "%n%L"
	}
}

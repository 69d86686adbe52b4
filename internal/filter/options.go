package filter

import (
	"io/fs"
	"strings"

	"gorsync/internal/options"
)

// FromOptions returns a client's rules: those of its command line, then those
// that other options imply. [Notices] tells what to print about them.
func FromOptions(o *options.Options, pull bool, load MergeLoader, getenv func(string) string) ([]Rule, error) {
	p := newParser(load, getenv, o.From0, "client")
	if err := p.addArgs(o.Filters); err != nil {
		return nil, err
	}
	if o.Backup && o.Delete && o.BackupDir == "" && !o.DeleteExcluded {
		p.rules = append(p.rules, Rule{Pattern: "*" + o.Suffix, Receiver: true, Source: FromOption})
	}
	partial := o.PartialDir
	if partial == "" && o.DelayUpdates {
		partial = ".~tmp~"
	}
	if partial != "" && partial[0] != '/' {
		p.rules = append(p.rules, Rule{Pattern: strings.TrimRight(partial, "/") + "/", Perishable: true, Source: FromOption})
	}
	rules, err := p.finish(o, o.CVSExclude, o.CVSExclude)
	for i := range rules {
		// In a pull rsync keeps what -C's own patterns match, even under --delete-excluded.
		if r := &rules[i]; pull && r.Source == FromCVSOption && r.Kind != DirMerge {
			r.Sender = false
		}
	}
	return rules, err
}

// A File is the outcome of loading a rule file.
type File struct {
	Data []byte
	Err  error
}

// FilesOf loads the files that a server's options name, and those that these
// merge, up to the first fault. Standard input is the connection, and is left alone.
func FilesOf(o *options.Options, load MergeLoader) map[string]File {
	files := map[string]File{}
	p := newParser(func(name, from string) ([]byte, error) {
		if name == "-" {
			return nil, fs.ErrPermission
		}
		// A file that another names is loaded anew, since it may be denied to that one.
		file, known := files[name]
		if !known || from != "" {
			file.Data, file.Err = load(name, from)
			files[name] = file
		}
		return file.Data, file.Err
	}, nil, o.From0, "")
	_ = p.addArgs(o.Filters) // whoever parses the files for use meets the same fault
	return files
}

func (p *parser) addArgs(args []options.FilterArg) error {
	for _, arg := range args {
		s := syntax{old: arg.Kind != options.Filter}
		s.Include = arg.Kind == options.Include || arg.Kind == options.IncludeFrom
		p.early = arg.Early
		add := p.parse
		if arg.Kind == options.IncludeFrom || arg.Kind == options.ExcludeFrom {
			add = p.mergeFile
		}
		if err := add(arg.Text, s); err != nil {
			return err
		}
	}
	p.early = false
	return nil
}

// finish adds the halves of -C that are asked for, and settles each rule's sides.
func (p *parser) finish(o *options.Options, cvsFiles, cvsList bool) ([]Rule, error) {
	s := syntax{Rule: Rule{Source: FromCVSOption}}
	if cvsFiles {
		if err := p.parse(":C", s); err != nil {
			return nil, err
		}
	}
	if cvsList {
		if err := p.parse("-C", s); err != nil {
			return nil, err
		}
	}
	if o.DeleteExcluded {
		limitToSender(p.rules)
	}
	return p.rules, nil
}

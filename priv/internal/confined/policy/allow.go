// Package policy decides what a restricted or daemon peer may ask of a server.
// It trusts the operator's limits, and nothing in a request: a protocol child
// that was taken over may have written it.
package policy

import (
	"strings"

	"gorsync/internal/options"
)

// The two lists name every option, and a test holds that. An option that is in
// neither is refused. A --no- form goes with the option that it turns off.
const (
	allowed = ` server sender rsh secluded-args protocol
		verbose info debug stderr msgs2stderr quiet stats 8-bit-output human-readable progress P
		itemize-changes out-format list-only
		archive recursive inc-recursive dirs relative implied-dirs mkpath one-file-system prune-empty-dirs
		checksum ignore-times size-only modify-window update existing ignore-existing max-size min-size
		ignore-missing-args qsort cvs-exclude files-from from0
		links copy-links copy-unsafe-links safe-links munge-links copy-dirlinks keep-dirlinks hard-links
		perms executability chmod acls xattrs owner group numeric-ids usermap groupmap chown
		devices specials D drop-D times atimes open-noatime crtimes omit-dir-times omit-link-times super fake-super
		delete delete-before delete-during delete-delay delete-after delete-excluded delete-missing-args
		max-delete ignore-errors force remove-source-files remove-sent-files backup backup-dir suffix
		dry-run whole-file inplace append append-verify partial partial-dir delay-updates temp-dir
		sparse preallocate fsync copy-devices write-devices fuzzy compare-dest copy-dest link-dest only-write-batch
		compress compress-choice compress-level compress-threads old-compress new-compress skip-compress
		checksum-choice checksum-seed block-size bwlimit timeout stop-after stop-at max-alloc iconv `

	// These name the server's own files, users or sandbox, or mean nothing to a server.
	forbidden = ` log-file log-file-format write-batch read-batch password-file early-input
		filter F exclude exclude-from include include-from old-dirs
		insecure-links confine-root copy-as
		motd outbuf rsync-path remote-option old-args trust-sender blocking-io contimeout
		address port sockopts ipv4 ipv6 daemon config dparam detach version help
		json progress-bar ignore-vanished detect-renames reflink check-config
		sandbox-check sandbox-explain sandbox-without
		restrict allow-read allow-write read-only write-only no-delete no-overwrite
		allow-delta allow-devices allow-setid refuse max-bytes max-files audit-log `
)

// Listed reports whether name is one of the words of list.
func Listed(list, name string) bool {
	for word := range strings.FieldsSeq(list) {
		if word == name {
			return true
		}
	}
	return false
}

// Allowed reports whether a peer may send the option with this canonical name at
// all. The operator's own settings must be applied after the peer's, since the
// peer may send --no-munge-links or --super.
func Allowed(name string) bool {
	opt, ok := options.Lookup(name)
	if opt.Negates != "" {
		return opt.Name == name && Listed(allowed, opt.Negates)
	}
	return ok && Listed(allowed, name)
}

// Unlisted returns the first of settings that no peer may send. Call it before any is applied.
func Unlisted(settings []options.Setting) (options.Option, bool) {
	for _, s := range settings {
		if !Allowed(s.Name) {
			if opt, ok := options.Lookup(s.Name); ok {
				return opt, true
			}
			return options.Option{Name: s.Name}, true
		}
	}
	return options.Option{}, false
}

package options

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"
)

// Release is gorsync's version. The Makefile reads it from this line.
var Release = "0.1.0"

// stampedCommit is set by the Makefile, with the linker's -X.
var stampedCommit string

// commit names the source of this build: as the Makefile stamped it, or else as the go command did.
func commit() string {
	if stampedCommit != "" {
		return stampedCommit
	}
	revision, suffix := "unknown", ""
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, s := range info.Settings {
			switch {
			case s.Key == "vcs.revision":
				revision = s.Value[:min(len(s.Value), 12)]
			case s.Key == "vcs.modified" && s.Value == "true":
				suffix = "-dirty"
			}
		}
	}
	return revision + suffix
}

// rsyncRelease is the release of rsync that gorsync matches.
const rsyncRelease = "3.5.0"

// RsyncVersion is that release, for a daemon's first log line.
const RsyncVersion = rsyncRelease

// hasSIMD says whether this build has vector code for the rolling sum.
const hasSIMD = runtime.GOARCH == "amd64"

// identity returns the name and version that programs read from the first line.
func identity(program string) (name, version string) {
	if program == "rsync" {
		return program, rsyncRelease
	}
	return "gorsync", Release
}

// Version returns the text of --version, in the layout that front ends parse.
func Version(program string) string {
	name, version := identity(program)
	text := fmt.Sprintf(`%s  version %s  protocol version %d
Commit: %s
Capabilities:
    64-bit files, 64-bit inums, 64-bit timestamps, 64-bit long ints,
    socketpairs, symlinks, symtimes, hardlinks, hardlink-specials,
    hardlink-symlinks, IPv6, atimes, batchfiles, inplace, append, ACLs,
    ACL-at, xattrs, optional secluded-args, iconv, prealloc, stop-at,
    no crtimes
Optimizations:
    %sSIMD-roll, no asm-roll, no openssl-crypto, no asm-MD5
Checksum list:
    %s
Compress list:
    %s
Daemon auth list:
    %s
`, name, version, MaxProtocol, commit(), simdPrefix(),
		strings.Replace(checksumNames, "xxh64", "xxh64 (xxhash)", 1), compressNames, authNames)
	if name == "rsync" {
		text += "\nThis is gorsync " + Release + ", running under the name rsync.\n"
	}
	return text
}

func simdPrefix() string {
	if hasSIMD {
		return ""
	}
	return "no "
}

// VersionJSON returns the text of -VV.
func VersionJSON(program string) string {
	name, version := identity(program)
	list := func(names string) string { return `"` + strings.ReplaceAll(names, " ", `", "`) + `"` }
	return fmt.Sprintf(`{
  "program": %q,
  "version": %q,
  "protocol": "%d.0",
  "gorsync_version": %q,
  "gorsync_commit": %q,
  "capabilities": {
    "file_bits": 64, "inum_bits": 64, "timestamp_bits": 64,
    "long_int_bits": 64, "socketpairs": true, "symlinks": true,
    "symtimes": true, "hardlinks": true, "hardlink_specials": true,
    "hardlink_symlinks": true, "IPv6": true, "atimes": true,
    "batchfiles": true, "inplace": true, "append": true, "ACLs": true,
    "ACL_at": true, "xattrs": true, "secluded_args": "optional",
    "iconv": true, "prealloc": true, "stop_at": true, "crtimes": false
  },
  "optimizations": {
    "SIMD_roll": %t, "asm_roll": false, "openssl_crypto": false,
    "asm_MD5": false
  },
  "checksum_list": [
    %s
  ],
  "compress_list": [
    %s
  ],
  "daemon_auth_list": [
    %s
  ],
  "license": "ISC"
}
`, name, version, MaxProtocol, Release, commit(), hasSIMD, list(checksumNames), list(compressNames), list(authNames))
}

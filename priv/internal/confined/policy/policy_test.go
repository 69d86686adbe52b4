package policy

import (
	"strings"
	"testing"

	"gorsync/internal/control"
	"gorsync/internal/options"
)

func TestEveryOptionIsClassified(t *testing.T) {
	for _, opt := range options.All() {
		if opt.Negates == "" && Listed(allowed, opt.Name) == Listed(forbidden, opt.Name) {
			t.Errorf("%s must be in exactly one of the lists allowed and forbidden", opt)
		}
		if opt.Is(options.OwnOption|options.DaemonOnly) && Allowed(opt.Name) {
			t.Errorf("a peer may send %s", opt)
		}
	}
	for name := range strings.FieldsSeq(allowed + forbidden + vital) {
		if opt, ok := options.Lookup(name); !ok || opt.Name != name {
			t.Errorf("%q is not the name of an option", name)
		}
	}
	for _, name := range []string{"", "added-later", "no-insecure-links", "del", "server sender"} {
		if _, found := Unlisted([]options.Setting{{Name: "server"}, {Name: name}}); !found {
			t.Errorf("a peer may send %q", name)
		}
	}
}

func TestRefusals(t *testing.T) {
	for _, c := range [][3]string{ // the list, the request, what is refused
		{"", "-logDtpr --delete", ""},
		{"", "--write-devices", "write-devices"},
		{"!*", "--copy-devices", "copy-devices"},
		{"!copy-devices", "--copy-devices", ""},
		{"c delete", "-rc", "checksum"},
		{"c delete", "-r --delete-after", "delete"},
		{"delete", "--sender --remove-source-files", "delete"},
		{"delete", "--remove-source-files", ""},
		{"delete-*", "--sender --remove-source-files", ""},
		{"delete-* !delete-during", "--delete-during", ""},
		{"delete-* !delete-during", "--delete-delay", "delete-delay"},
		{"* !a !v", "--sender -vnslogDtpre.iLsfxC --log-format=%i", ""},
		{"* !a !v", "-logDtprz", "compress"},
		{"* no-iconv", "--no-iconv", "no-iconv"},
		{"a", "-t", "times"},
		{"archive*", "-t", ""},
		{"compress", "--compress-choice=zstd", "compress"},
		{"inplace", "--append", "inplace"},
		{"delete-*", "--delete", "delete-before"},
		{"delete-before", "--delete", ""},
		{"partial", "--append", "partial"},
		{"partial", "--partial-dir=p", ""},
		{"links", "-a", "links"},
		{"devices", "-logDtpr", "devices"},
		{"dev*", "-a", "devices"},
		{"specials", "-D", "specials"},
		{"specials", "-D --no-specials", ""},
		{"devices", "--specials", ""},
		{"devices", "-a --no-D", ""},
		{"* !a devices", "-logDtpr", "devices"},
		{"devices !dev*", "-D", ""},
	} {
		settings, _, err := options.Split(strings.Fields("--server " + c[1]))
		if err != nil {
			t.Fatal(err)
		}
		if opt, _ := Refusals(strings.Fields(c[0])).Refused(settings); opt.Name != c[2] {
			t.Errorf("the list %q refuses %q of %q, want %q", c[0], opt.Name, c[1], c[2])
		}
	}
	if got := (Refusals{"c", "!nope", "del*", "zz*"}).Unknown(); strings.Join(got, " ") != "!nope zz*" {
		t.Errorf("unknown words: %q", got)
	}
}

func TestWriteOnlyPassesNoBasis(t *testing.T) {
	ready := control.Ready{Session: control.Session{NeedsBasis: true}}
	err := Agree(options.New("gorsync"), &control.Policy{Restricted: true, WriteOnly: true}, &ready)
	if err != nil || ready.Session.NeedsBasis || !ready.Session.WholeFile {
		t.Errorf("got %+v, %v", ready.Session, err)
	}
}

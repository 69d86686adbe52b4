package tests

import (
	"time"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

func metadataCases() []*diffCase {
	extremeTimes := fixture(func(w *tree) {
		w.File("src/1969", "x").Time(time.Unix(-86400, 5))
		w.File("src/1970", "x").Time(time.Unix(0, 0))
		w.File("src/2040", "x").Time(time.Unix(2208988800, 999999999))
		w.File("src/2200", "x").Time(time.Unix(7258118400, 0))
	})
	inherits := modes.with(func(w *tree) { w.Dir("dst").DefaultACL("u::7,u:1:7,g::7,m::7,o::0") })
	otherAttrs := fixture(func(w *tree) {
		w.At("src/a.txt").Xattr("user.long", harness.Random(2, 900))
		w.At("src/sub").Xattr("user.dir", "changed")
		w.At("dst/run.sh").Xattr("user.extra", "x")
	})
	otherACLs := fixture(func(w *tree) {
		w.At("src/a.txt").ACL("u::6,u:1:6,g::4,m::7,o::0")
		w.At("dst/zero").ACL("u::6,u:1:4,g::4,m::4,o::4")
		w.At("dst/z").DefaultACL("u::7,g::5,o::0")
	})
	privileged := attributed.with(func(w *tree) {
		w.At("src/a.txt").Xattr("trusted.t", "1").Xattr("security.test", "2")
		w.At("src/link").Xattr("trusted.link", "3")
	})
	faked := fresh.with(func(w *tree) {
		w.At("src/a.txt").Xattr("user.rsync.%stat", "104711 0,0 1:2")
		w.At("src/zero").Xattr("user.rsync.%stat", "20600 60,3 0:0")
	})
	secondGroup := fresh.with(func(w *tree) {
		if harness.IsRoot() {
			w.At("src/a.txt").Owner(harness.OrdinaryID, harness.OrdinaryID+1)
			w.At("src/b.c").Owner(1, 2)
		}
	})
	public := fresh.with(func(w *tree) { w.Dir("dst").Owner(1, 1); w.At("src/sub").Mode(0o755); w.At("src/sub/data").Mode(0o644) })
	return []*diffCase{
		run("perms", modes, "-rpi").both(),
		run("perms-off", modes, "-ri").both(),
		run("perms-off-keeps-old", stale, "-rIi"),
		run("perms-off-default-acl", inherits, "-ri").both(),
		run("perms-on-default-acl", inherits, "-ai"),
		run("perms-off-setgid-parent", modes.with(func(w *tree) { w.Dir("dst").Owner(0, 2).Mode(0o2775) }), "-ri").root(),
		run("perms-off-umask", modes, "-ri '--rsync-path=umask 077; rsync'").push(),
		run("perms-of-locked-copy", synced.with(func(w *tree) { w.At("dst/a.txt").Mode(0); w.At("dst/z").Mode(0) }), "-ai").both(),
		run("executability", stale.with(func(w *tree) { w.At("dst/zero").Mode(0o755) }), "-rtEi"),
		run("executability-long", stale, "-r --executability --size-only -i"),
		run("chmod-symbolic", modes, "-ai --chmod=Dg+s,ug+w,Fo-w,+X"),
		run("chmod-octal", fresh, "-ai --chmod=D2770,F640").twice(),
		run("chmod-repeated", modes, "-ai --chmod=a-s,o= --chmod=Fu+x,D+t"),
		run("chmod-copy", modes, "-ai --chmod=g=u,o-g"),
		run("chmod-without-perms", stale, "-ri --chmod=ugo=rwX"),
		run("chmod-locks-out", fresh, "-ai --chmod=F000,D500").user(),
		run("chmod-invalid", fresh, "-a --chmod=u+q").exit(1),
		run("times", extremeTimes, "-rti").twice(),
		run("times-old-protocol", fresh, "-ai --protocol=30").twice(),
		run("omit-dir-times", stale, "-aOi").then(nil, "-ai --omit-dir-times"),
		run("omit-link-times", stale, "-aJi").then(nil, "-ai --omit-link-times"),
		run("link-times-only", synced.with(func(w *tree) { w.At("dst/link").Age(day) }), "-ai").both(),
		run("atimes", files("src/f src/d/g"), "-ai --atimes").atimes(),
		run("atimes-twice", stale, "-aUUiW").atimes(),
		run("open-noatime", files("src/f src/d/g"), "-ai --open-noatime").atimes(),
		run("crtimes", fresh, "-a --crtimes").exit(1),
		run("crtimes-short", fresh, "-aN").exit(1),
		run("owners", owned, "-ai").twice().root(),
		run("owners-changed", owned.with(func(w *tree) { plainTree(w, "dst") }), "-ai").root(),
		run("owner-only", owned, "-rloi").root(),
		run("group-only", owned, "-rlgi").root(),
		run("owners-whole-list", owned, "-ai --no-i-r").root(),
		run("groups-of-user", secondGroup, "-ai").twice().user(),
		run("numeric-ids", owned, "-ai --numeric-ids").root(),
		run("usermap", owned, "-ai --usermap=daemon:bin,3000-4500:7,*:sys").root(),
		run("usermap-nameless", owned, "-ai --usermap=:9,dae*:4002").root(),
		run("usermap-numeric", owned, "-ai --numeric-ids --usermap=1:5,bin:6").root(),
		run("usermap-unknown", owned, "-ai --usermap=*:no-such-user").exit(0, 23).root(),
		run("groupmap", owned, "-ai --groupmap=bin:daemon,4001:5,0:6").root(),
		run("chown", owned, "-ai --chown=daemon:bin").twice().root(),
		run("chown-parts", owned, "-rli --chown=4005").then(nil, "-rli --chown=:4006").root(),
		run("chown-with-usermap", fresh, "-a --chown=1 --usermap=1:2").exit(1),
		run("super", fresh, "-ai --super").both(),
		run("super-denied", files("src/f"), "-ai --super --chown=1:1").exit(23).user(),
		run("no-super", devices, "-ai --no-super").root(),
		run("fake-super-stores", devices.with(func(w *tree) { w.At("src/run.sh").Owner(1, 1).Mode(0o4711) }), "-ai D%--fake-super").twice().root(),
		run("fake-super-user", modes, "-ai D%--fake-super --chown=1:2").twice().user(),
		run("fake-super-over-symlink", synced, "-aiJ D%--fake-super").twice(),
		run("fake-super-restores", faked, "-ai S%--fake-super D%--super").root(),
		run("fake-super-both", faked, "-aXi --fake-super -M--fake-super").both(),
		// With other ACLs than these, rsync can record one file's mask for another.
		run("fake-super-acls", withACLs, "-aAXi D%--fake-super").twice(),
		run("fake-super-sends-real-xattrs", privileged, "-aXi --fake-super -M--fake-super --exclude=link").twice().root(),
		run("fake-super-xattrs", privileged, "-aXi D%--fake-super --exclude=link").twice().root(),
		run("copy-as", public, "-ai D%--copy-as=daemon").root(),
		run("copy-as-group", public, "-ri D%--copy-as=1:bin").root(),
		run("copy-as-reader", fresh, "-ai S%--copy-as=daemon").exit(23).root().remote(),
		run("copy-as-unknown", fresh, "-a --copy-as=no-such-user").exit(1, 12).says("Invalid copy-as user"),
		run("devices", devices, "-ai").twice().root(),
		run("devices-only", devices, "-ri --devices").root(),
		run("devices-changed", devices.with(func(w *tree) {
			w.Special("dst/char", unix.S_IFCHR, 60, 4)
			w.Special("dst/sub/block", unix.S_IFCHR, 61, 70_001)
		}), "-ai").root(),
		run("devices-old-protocol", devices, "-ai --protocol=28").root(),
		run("specials", specials, "-ai").twice().both(),
		run("specials-only", devices, "-ri --specials").root(),
		run("drop-D", devices, "-ai D%--drop-D").root(),
		run("drop-D-client", specials, "-ai --drop-D"),
		run("xattrs", attributed, "-aXi").twice().then(otherAttrs, "-a --xattrs -i").both(),
		run("xattrs-protected-by-wire", attributed, "-aX").then(otherAttrs, "-aXiz -f '-x user.extra'").local(),
		run("xattrs-off", attributed, "-ai"),
		run("xattrs-dry-run", attributed, "-aX").then(otherAttrs, "-aXin"),
		run("xattrs-privileged", privileged, "-aXi").twice().root(),
		run("xattrs-twice", faked, "-aXXi"),
		run("xattrs-once-hides-own", faked, "-aXi"),
		run("xattrs-single-file", attributed, "-aXi S:src/a.txt D:copy"),
		run("acls", withACLs, "-aAi").twice().then(otherACLs, "-a --acls -i").both(),
		run("acls-off", withACLs, "-ai"),
		run("acls-imply-perms", withACLs, "-rAi --numeric-ids --no-i-r"),
		run("acls-drop-inherited", inherits, "-aAi"),
		run("acls-single-file", withACLs, "-aAi S:src/a.txt D:copy"),
		run("acls-of-fifo", specials.with(func(w *tree) { w.At("src/fifo").ACL("u::6,u:1:4,g::4,m::4,o::0") }), "-aAi").both(),
	}
}

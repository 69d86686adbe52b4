package tests

import (
	"fmt"
	"strings"
	"testing"

	"gorsync/internal/testtool"
	"gorsync/tests/internal/harness"
)

// directoryModule is a module of the C library that stands for a directory service. It takes
// names in any letter case, and answers with its own spelling.
const directoryModule = `
#include <grp.h>
#include <netdb.h>
#include <nss.h>
#include <pwd.h>
#include <string.h>
#include <strings.h>
#define REST char *buf, size_t size, int *err
#define GIVE(match, record) if (!(match)) return NSS_STATUS_NOTFOUND; *out = record; return NSS_STATUS_SUCCESS;
static struct passwd ann = {"ann@corp.test", "x", 61001, 61002, "", "/", "/bin/false"};
static struct group temps = {"temps@corp.test", "x", 61002, (char *[]){0}};
static struct hostent desk = {"desk.corp.test", (char *[]){"desk", 0}, AF_INET, 4, (char *[]){"\177\0\0\11", 0}};
static int is(const char *name, const char *bare, const char *full) { return !strcasecmp(name, bare) || !strcasecmp(name, full); }
int _nss_corp_getpwnam_r(const char *name, struct passwd *out, REST) { GIVE(is(name, "ann", ann.pw_name), ann) }
int _nss_corp_getpwuid_r(uid_t id, struct passwd *out, REST) { GIVE(id == ann.pw_uid, ann) }
int _nss_corp_getgrnam_r(const char *name, struct group *out, REST) { GIVE(is(name, "temps", temps.gr_name), temps) }
int _nss_corp_getgrgid_r(gid_t id, struct group *out, REST) { GIVE(id == temps.gr_gid, temps) }
int _nss_corp_gethostbyname2_r(const char *name, int family, struct hostent *out, REST, int *why) {
	*why = HOST_NOT_FOUND;
	GIVE(family == AF_INET && is(name, "desk", desk.h_name), desk)
}
int _nss_corp_gethostbyaddr_r(const void *addr, socklen_t n, int family, struct hostent *out, REST, int *why) {
	*why = HOST_NOT_FOUND;
	GIVE(n == 4 && !memcmp(addr, desk.h_addr, 4), desk)
}
`

// A directoryRig runs commands with that module, an /etc of their own, and no network.
type directoryRig struct{ w *tree }

func newDirectoryRig(t *testing.T, hostSources string) directoryRig {
	harness.NeedRoot(t)
	w := servedTree(t, "", "")
	w.File("corp.c", directoryModule)
	w.MustRun(harness.Cmd{Args: []string{testtool.Need(t, "gcc"), "-shared", "-fPIC", "-o", "libnss_corp.so.2", "corp.c"}})
	w.File("etc/nsswitch.conf", "passwd: files corp\ngroup: files corp\nnetgroup: files\nhosts: "+hostSources+"\n")
	w.File("etc/resolv.conf", "nameserver 127.0.0.1\n")
	w.File("etc/hosts", "127.0.0.8 plain.test\n")
	w.File("etc/passwd", "root:x:0:0::/:/bin/sh\nbob:x:61003:0::/:/bin/sh\n")
	w.File("etc/group", "root:x:0:\n")
	w.File("etc/netgroup", "desks (desk,,)\n")
	w.File("inside", fmt.Sprintf("#!/bin/sh\nexport LD_LIBRARY_PATH=%s\nexec %s --mount --net sh -c 'mount --bind %[1]s/etc /etc && exec \"$@\"' sh \"$@\"\n",
		w.Root, testtool.Need(t, "unshare"))).Mode(0o755)
	if r := w.Run(harness.Cmd{Args: []string{"./inside", "getent", "passwd", "ann"}}); r.Exit != 0 {
		t.Skipf("needs namespaces and the GNU C library: %s", r.Stderr)
	}
	w.File("shell", "#!/bin/sh\nexec ./inside "+harness.Tested().Path+" --server --daemon --config=rsyncd.conf .\n").Mode(0o755)
	w.File("secrets", "ann:pw\nANN:pw\nbob:pw\n").Mode(0o600)
	return directoryRig{w}
}

// A loginCase is a client at 127.0.0.host, and the module that must let it in or keep it out.
type loginCase struct {
	module, user string
	host         int
	in           bool
}

func (d directoryRig) try(t *testing.T, cases []loginCase) {
	for _, c := range cases {
		serveAs(d.w, "use chroot = no | secrets file = $W/secrets", c.module)
		r := d.w.Run(harness.Cmd{
			Args: []string{harness.Stock(t).Path, "-e", "./shell", c.user + "@host::m/f"},
			Env:  append([]string{"RSYNC_PASSWORD=pw", "EMPTY=", fmt.Sprintf("SSH_CONNECTION=127.0.0.%d 1 127.0.0.1 22", c.host)}, harness.KernelEnv...),
		})
		refused := strings.Contains(r.Stderr, "access denied") || strings.Contains(r.Stderr, "auth failed")
		if c.in && r.Exit != 0 || !c.in && (r.Exit == 0 || !refused) {
			t.Errorf("%+v:\n%v\n%s", c, r, d.w.Read("log"))
		}
	}
}

func TestDaemonKnowsTheUsersOfADirectory(t *testing.T) {
	d := newDirectoryRig(t, "files")
	d.try(t, []loginCase{
		{"auth users = @temps:deny, *", "ann", 8, false},
		{"auth users = @temps:deny, *", "bob", 8, true},
		{"auth users = @temps", "ann", 8, true},
		{"auth users = ann:deny, *", "ANN", 8, false},
		{"auth users = ann:deny, *", "bob", 8, true},
		{"auth users = *nn:deny, *", "ANN", 8, false},
		{"auth users = @*mps:deny, *", "ann", 8, false},
		{"auth users = @*mps:deny, *", "bob", 8, true},
		{"auth users = @gone:deny, *", "bob", 8, false},
		{"uid = Ann | gid = Temps", "bob", 8, true},
	})
	// Several names go to one getent, which leaves out those that it lacks.
	d.w.MustRun(harness.Cmd{Args: []string{"./inside", harness.Tested().Path, "-a", "--usermap=7:nobody-here,8:ANN,0:Ann", "--groupmap=*:Temps", "mod/f", "dst/"}, Env: harness.KernelEnv})
	if r := d.w.MustRun(harness.Cmd{Args: []string{"stat", "-c", "%u:%g", "dst/f"}}); r.Stdout != "61001:61002\n" {
		t.Errorf("the owner is %s", r.Stdout)
	}
}

func TestDaemonKnowsTheHostsOfADirectory(t *testing.T) {
	const reverse = "reverse lookup = yes | "
	newDirectoryRig(t, "files corp").try(t, []loginCase{
		{"hosts allow = desk", "bob", 9, true},
		{"hosts allow = desk", "bob", 8, false},
		{"hosts deny = desk", "bob", 9, false},
		{"hosts deny = desk", "bob", 8, true},
		{reverse + "hosts allow = *.corp.test", "bob", 9, true},
		{reverse + "hosts deny = *.corp.test", "bob", 9, false},
		{reverse + "hosts deny = *.corp.test", "bob", 8, true},
		{reverse + "hosts deny = @desks", "bob", 9, false},
		{reverse + "hosts deny = @desks", "bob", 8, true},
		{reverse + "forward lookup = no | hosts deny = desk", "bob", 9, false},
	})
}

func TestDaemonDeniesWhenNoNameServerAnswers(t *testing.T) {
	newDirectoryRig(t, "files dns").try(t, []loginCase{
		{"reverse lookup = yes | hosts deny = *.corp.test", "bob", 7, false},
		{"reverse lookup = yes | hosts deny = plain.test 127.0.0.6", "bob", 7, true},
		{"hosts deny = far.test", "bob", 7, false},
	})
}

func TestDaemonDeniesWhenARuleNamesNothing(t *testing.T) {
	d := newDirectoryRig(t, "files")
	d.try(t, []loginCase{
		{"hosts deny = gone.test", "bob", 8, false},
		{"hosts allow = plain.test | hosts deny = gone.test", "bob", 8, true},
		{"reverse lookup = yes | hosts deny = *.corp.test", "bob", 7, true},
		{"reverse lookup = yes | hosts deny = *.corp.test UNKNOWN", "bob", 7, false},
		{"reverse lookup = yes | hosts deny = *.corp.test UNKNOWN", "bob", 8, true},
		{"hosts allow = %EMPTY%", "bob", 8, false},
		{"auth users = %EMPTY%", "bob", 8, false},
		{"[global] | hosts allow = 127.0.0.6 | [m] | hosts allow =", "bob", 8, true},
	})
	serveAs(d.w, "reverse lookup = yes", "hosts deny = gone.test plain.test @none @desks | auth users = @gone:deny @temps:deny")
	r := d.w.Run(harness.Cmd{Args: []string{"./inside", harness.Tested().Path, "--daemon", "--check-config", "--config=rsyncd.conf"}})
	for name, warns := range map[string]bool{"gone.test": true, "none": true, "gone": true, "plain.test": false, "desks": false, "temps": false} {
		if strings.Contains(r.Stderr, `"`+name+`"`) != warns {
			t.Errorf("want a warning of %s: %v\n%v", name, warns, r)
		}
	}
}

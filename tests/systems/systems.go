package main

import "gorsync/tests/internal/harness"

// A system is a place in which both programs run the same cases.
type system struct {
	name string
	// mount is the kind of filesystem for scripts/mount-system, on which the trees lie.
	mount string
	// within is a command line that leads every command.
	within string
	// proof is a shell command that succeeds only if the system is what its name says.
	// It runs within the system, in the directory of the trees.
	proof string
	// every says how thin the slice is: one in so many cases, beside the core ones.
	every int
	flags []string // for the tests
	tools []string
	guest bool // it needs Debian's kernel
	quick bool // it belongs to the quick part
}

func mounted(fstype string) string {
	return `[ "$(findmnt -n -o FSTYPE -T . | tail -n 1)" = ` + fstype + ` ]`
}

// killed is a proof that a filter kills the command with SIGSYS.
func killed(command string) string { return "{ " + command + "; } 2>/dev/null; [ $? = 159 ]" }

var systems = []system{
	{name: "ext4", mount: "ext4", proof: mounted("ext4"), every: 4, quick: true, tools: []string{"mkfs.ext4"}},
	{name: "xfs", mount: "xfs", proof: mounted("xfs"), every: 2, tools: []string{"mkfs.xfs"}},
	{name: "btrfs", mount: "btrfs", proof: mounted("btrfs"), every: 2, tools: []string{"mkfs.btrfs"}},
	{name: "overlay", mount: "overlay", proof: mounted("overlay"), every: 2, quick: true, tools: []string{"mkfs.ext4"}},
	{name: "bindfs", mount: "bindfs", proof: mounted("fuse"), every: 3, tools: []string{"mkfs.ext4", "bindfs"}},
	{name: "exfat", mount: "exfat", proof: mounted("fuseblk"), every: 2, quick: true, tools: []string{"mkfs.exfat", "mount.exfat-fuse"},
		// Only here does a rename leave its directory's time alone, and so show that rsync had set that of a backup directory.
		// For the same reason gorsync takes an absolute partial directory for unused, and removes it when it is empty.
		flags: []string{`-except=^"(([a-z]+/)*\.?old/.*|parts|\.)" dir `}},
	{name: "sshfs", mount: "sshfs", proof: mounted("fuse.sshfs"), every: 4, tools: []string{"mkfs.ext4", "sshfs", "sftp-server"},
		// Its server gives a symlink's time to the target, which may not be there yet, and makes every file as one user.
		// It also reads without O_NOATIME. Each name of a file is cached apart, and rsync leaves a temporary link behind.
		flags: []string{"-no-symlinks", "-as-root", `-except= atime=|/\.b\.\d+"`, "-test.skip=/^(copy-as|inplace-shared|hard-links-changed)"}},

	{name: "no-proc", within: "systems within no-proc", proof: "[ ! -e /proc/self ]", every: 2, quick: true},
	{name: "container", within: harness.InContainer, every: 2, quick: true,
		proof: "grep -q '^CapEff:.0*a80425fb$' /proc/self/status"},
	{name: "landlock", within: "systems within landlock", proof: "touch inside && ! touch ../outside 2>/dev/null", every: 2, quick: true},
	{name: "seccomp", within: "systems within seccomp", proof: killed("chroot / true"), every: 2, quick: true},
	{name: "seccomp-strict", within: "systems within seccomp-strict", proof: killed("chroot / true"), every: 1000,
		flags: []string{"-refusal=(?s)(Landlock|seccomp).*filter|filter.*(Landlock|seccomp)"}},
	{name: "descriptors", within: "prlimit --nofile=100", proof: `[ "$(ulimit -n)" = 100 ]`, every: 3},
	{name: "tasks", within: "systems within own-tasks prlimit --nproc=64", proof: `[ "$(ulimit -p)" = 64 ]`, every: 3, flags: []string{"-as-user"}},
	{name: "address-space", within: "prlimit --as=2147483648", proof: `[ "$(ulimit -v)" = 2097152 ]`, every: 3},

	{name: "nfs3", guest: true, mount: "nfs3", proof: mounted("nfs"), every: 40},
	{name: "nfs4", guest: true, mount: "nfs4", proof: mounted("nfs4"), every: 40},
	{name: "autofs", guest: true, mount: "autofs", proof: "findmnt -t autofs", every: 1000, flags: []string{"-automounts"}},
	{name: "quota", guest: true, mount: "quota", proof: "repquota . >/dev/null", every: 1000, flags: []string{"-quotas"}},
	{name: "vfat", guest: true, mount: "vfat", proof: mounted("vfat"), every: 20},
	{name: "9p", guest: true, mount: "9p", proof: mounted("9p"), every: 40},
	{name: "ecryptfs", guest: true, mount: "ecryptfs", proof: mounted("ecryptfs"), every: 1000, flags: []string{"-refusal=eCryptfs"}},
}

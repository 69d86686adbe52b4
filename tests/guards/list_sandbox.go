package main

// The filters are compiled ahead of time, so a mutant changes them as they are loaded.
const loadsFilter = "if slot := prog[i].K - ownPID;"

// allowing returns a replacement of loadsFilter that allows the calls for which a filter has that action.
func allowing(action string) string {
	return "if prog[i].Code == unix.BPF_RET && prog[i].K == " + action + " { prog[i].K = unix.SECCOMP_RET_ALLOW }; " + loadsFilter
}

func sandboxGuarantees() []guarantee {
	var (
		check      = in(testsDir, "TestSandboxStopsEveryAttempt").only("user", "static")
		filters    = in(sandboxDir, "TestFiltersJudgeCalls")
		live       = in(testsDir, "TestSandboxOfALiveTransfer").only("root", "push")
		rootLayers = in(sandboxDir, "TestRootLayersAlone")
		basis      = in(grantDir, "TestBasisStaysReadOnlyForRoot")
		devices    = in(grantDir, "TestMadeDevicesNeverOpen")
		liars      = in(sessionDir, "TestChildrenThatLie")
		phases     = in(sessionDir, "TestPhasesJudgeEveryMessageBeforeItIsRead")
		names      = in(grantDir, "TestNamesOutsideTheGrant")
		rights     = in(grantDir, "TestRightsFollowTheMode")
		walk       = in(treeDir, "TestWalkFollowsNoSymlink")
		noLinks    = in(resolveDir, "TestNoLinksFollowsNone")
	)
	return []guarantee{
		{"No process reads, writes", []guard{
			{"child-landlock", childDir + "child.go", "c.Ruleset = s.Pass(rules.Fd())", "", check},
			{"child-filter", childDir + "child.go", "c.Pledge = s.Pledge", "", check},
			{"landlock-removal", sandboxDir + "landlock.go", "HandledAccessFS: ll.AccessFSMakeSym<<1 - 1}",
				"HandledAccessFS: (ll.AccessFSMakeSym<<1 - 1) &^ ll.AccessFSRemoveFile}", check},
		}},
		{"No child changes modes", []guard{
			{"filter-metadata", sandboxDir + "pledge.go", loadsFilter, allowing("unix.SECCOMP_RET_ERRNO|uint32(unix.EPERM)"), check},
			{"reader-metadata", grantDir + "monitor.go", "if !g.writes() {\n\t\treturn\n\t}", "", check},
		}},
		{"Tracing, `io_uring`", []guard{
			{"filter-kills", sandboxDir + "pledge.go", loadsFilter, allowing("unix.SECCOMP_RET_KILL_PROCESS"), filters},
			{"filter-unknown-calls", sandboxDir + "pledge.go", loadsFilter, allowing("unix.SECCOMP_RET_ERRNO|uint32(unix.ENOSYS)"), filters},
			{"filter-other-abis", sandboxDir + "pledge.go", loadsFilter,
				"if k := prog[i].K; k == unix.AUDIT_ARCH_X86_64 || k == unix.AUDIT_ARCH_AARCH64 { prog[i].Jf = prog[i].Jt }; " + loadsFilter, filters},
		}},
		{"Children have no terminal", []guard{
			{"child-terminal", sandboxDir + "enter.go", "if err := dropTerminal(); err != nil {", "if err := error(nil); err != nil {", live},
			{"child-environment", childDir + "child.go", "Env: []string{},", "Env: os.Environ(),", live},
			{"child-descriptors", childDir + "child.go", "var CloseInherited = sync.OnceFunc(func() {", "var CloseInherited = sync.OnceFunc(func() { return", live},
			{"monitor-drops-connection", sessionDir + "session.go", "sync.OnceFunc(conn.Close)", "sync.OnceFunc(func() {})", live},
		}},
		{"Under root, the protocol child is `nobody`", []guard{
			{"child-nobody", childDir + "layers.go", "User: l.Nobody()}", "}", live},
			{"child-capabilities", grantDir + "descriptors.go", "Keep: g.Keep}", "Keep: g.Keep | 1<<unix.CAP_SYS_ADMIN}", live},
		}},
		{"Children die with the monitor", []guard{
			{"child-dies", sandboxDir + "enter.go", "unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL)", "unix.PR_SET_PDEATHSIG, 0",
				in(sandboxDir, "TestChildDiesWithItsParent")},
		}},
		{"Under root, a child sees an empty root", []guard{
			{"root-chroot", sandboxDir + "mount.go", `err := unix.Chroot(".");`, "err := error(nil);", rootLayers},
			{"root-nodev", sandboxDir + "mount.go", "Attr_set:    unix.MOUNT_ATTR_NODEV | ", "Attr_set: ", rootLayers},
			{"root-child-is-rooted", childDir + "child.go", "c.Root = s.Pass(s.Layers.emptyRoot())", "", live},
			{"root-child-has-mounts", grantDir + "grant.go", "mounts: j.Layers.PrivateMounts == child.Wanted}", "mounts: false && j.Layers.PrivateMounts == child.Wanted}",
				in(standinDir, "TestNoEscapeInAnyMode").only("local,_destination")},
		}},
		{"Under root, a child cannot change the metadata of a basis", []guard{
			{"basis-of-a-key", grantDir + "grant.go", " && g.mirrors.sharesWithUploads(dir)", " && false", in(standinDir, "TestLyingFilesystemChildCannotChangeABasis")},
			{"basis-mount", sandboxDir + "mount.go", "attr.Attr_set |= unix.MOUNT_ATTR_RDONLY", "", basis},
			{"basis-opened-by-monitor", grantDir + "serve.go", "if r.writes() && r.at.root.private && r.at.root.readOnly {", "if false {", basis},
		}},
		{"A child cannot open a device", []guard{
			{"device-placeholder", grantDir + "devices.go", "if r.mounts && r.at.inside &&", "if true || r.at.inside &&", devices},
			{"device-opened-by-monitor", grantDir + "serve.go", "kind == entry.Device && devices:", "kind == entry.Device || devices:", devices},
		}},
		{"A child may send the monitor only", []guard{
			{"phase-table", sessionDir + "phases.go", "p.rules(), p", "append(p.rules(), handshake.rules()...), p", phases},
			{"phase-sender", sessionDir + "phases.go", " && (r.from == nil || r.from(m))", "", phases},
			{"phase-size", sessionDir + "member.go", "return r.limit, nil", "return large, nil", phases},
			{"phase-refusal", sessionDir + "phases.go", "if p.skips(blank) {", "if true {", phases},
			{"phase-one-grant", sessionDir + "grants.go", "} else {\n\t\tfrom.enter(quiet)\n\t}", "}", liars.only("a_second_grant")},
		}},
		{"The monitor serves only", []guard{
			{"request-path", grantDir + "locate.go", " || !entry.ValidPath(p.Path)", "", names},
			{"request-symlink", grantDir + "locate.go", "return dir, resolve.NoLinks", "return dir, resolve.AnyLinks", names},
			{"request-name", grantDir + "locate.go", `return "", named{}, errOutside`, "return path, named{}, nil", in(grantDir, "TestLeastGrantOfRequests")},
			{"request-rights", grantDir + "serve.go", "missing != 0 {", "false {", rights},
			{"request-dry-run", grantDir + "dest.go", "if d.dry {\n\t\treturn\n\t}", "", rights},
		}},
		{"Neither the child nor the monitor follows", []guard{
			{"nofollow-walk", treeDir + "dir.go", "const flags = unix.O_DIRECTORY | unix.O_NOFOLLOW", "const flags = unix.O_DIRECTORY", walk},
			{"nofollow-file", treeDir + "read.go", "flags|unix.O_NOFOLLOW|unix.O_NONBLOCK", "flags|unix.O_NONBLOCK", walk},
			{"nofollow-monitor-walk", resolveDir + "resolve.go", "sys.Openat(w.at.FD, name, flags|unix.O_NOFOLLOW, 0)", "sys.Openat(w.at.FD, name, flags, 0)", noLinks},
			{"nofollow-monitor-file", resolveDir + "resolve.go", "flags |= unix.O_NOFOLLOW", "", noLinks},
		}},
	}
}

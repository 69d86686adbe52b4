package main

func lockGuarantees() []guarantee {
	var (
		inside = in(standinDir, "TestNoEscapeFromTheMonitor")
		silent = in(testsDir, "TestMonitorOfAKeyIsLockedBeforeThePeerSpeaks").only("root")
		live   = in(testsDir, "TestMonitorOfALiveTransfer")
		module = in(testsDir, "TestMonitorOfAnAnonymousModuleIsNobody").only("download")

		readOnlyKey, addOnlyKey = inside.only("read-only_key,_admit"), inside.only("append-only_key,_admit")
		pull, plainPull         = inside.only("pull"), inside.only("pull,_no_metadata")
	)
	return []guarantee{
		{"A key's monitor is locked", []guard{
			{"lock-key", sessionDir + "session.go", "if s.Bounds != nil {", "if false {", silent},
			{"lock-key-landlock", lockDir + "lock.go", "if l.UsesLandlock() {", "if l.UsesLandlock() && l.Extras&sandbox.Spawn == 0 {", readOnlyKey},
			{"lock-key-read-only", grantDir + "bounds.go", "if writes {", "if true {", readOnlyKey},
			{"lock-key-write-only", grantDir + "bounds.go", "if t.Read {", "if true {", addOnlyKey},
		}},
		{"A daemon's monitor is locked", []guard{
			{"lock-module", daemonDir + "module.go", "err = c.s.LockTo(b)", "_ = b", inside.only("module,_login")},
			{"lock-module-read-only", daemonDir + "module.go", "Write: !readOnly}", "Write: true}", inside.only("read-only_module,_login")},
			{"lock-module-user", lockDir + "lock.go", "\treturn l.User\n", "\treturn nil\n", module},
		}},
		{"Before data moves, every monitor", []guard{
			{"lock-job", sessionDir + "grants.go", "err := s.lockToGrants();", "err := error(nil);", pull},
			{"lock-relay", sessionDir + "relay.go", "err := j.lockToGrants();", "err := error(nil);", inside.only("remote_to_remote")},
			{"lock-landlock", lockDir + "lock.go", "n.Ruleset = l.rules", "", inside.only("push")},
			{"lock-paths", grantDir + "monitor.go", "if g.RulesReachAnywhere() {", "if true {", inside.only("push")},
			{"lock-filter", lockDir + "lock.go", "n.Pledge = l.Pledge", "", inside.only("push")},
		}},
		{"A receiver's monitor gets only the calls", []guard{
			{"lock-setuid-key", grantDir + "monitor.go", "if !g.Policy.NoSetID {", "if true {", inside.only("key,_receive")},
			{"lock-owners", grantDir + "monitor.go", "if (o.Owner || o.Group) && !o.FakeSuper {", "if true {", plainPull},
			{"lock-attributes", grantDir + "monitor.go", "if o.ACLs || o.Xattrs > 0 || o.FakeSuper {", "if true {", plainPull},
			{"lock-devices", grantDir + "monitor.go", " && !g.Policy.NoDevices", "", inside.only("key,_receive")},
		}},
		{"Root's monitor keeps only the capabilities", []guard{
			{"lock-capabilities", lockDir + "lock.go", "Keep: l.Caps(),", "Keep: l.Caps() | sandbox.CapSysAdmin,", live.only("root", "client_sends")},
			{"lock-spawn-capabilities", lockDir + "lock.go", "if l.Extras&sandbox.Spawn == 0 {\n\t\treturn keep\n\t}", "", live.only("root", "client_sends")},
		}},
		{"As root, a receiver's monitor changes its root", []guard{
			{"lock-chroot", lockDir + "root.go", "top := l.Root()", `top := ""`, pull},
			{"lock-chroot-descriptors", lockDir + "root.go", "l.dropDirsOutside(top)", "", pull},
		}},
	}
}

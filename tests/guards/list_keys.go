package main

func keyGuarantees() []guarantee {
	var (
		liar       = in(standinDir, "TestLyingProtocolChild")
		learns     = in(standinDir, "TestLyingProtocolChildLearnsNothing")
		fsLiar     = in(standinDir, "TestLyingFilesystemChild").only("start")
		linked     = in(grantDir, "TestMonitorChangesNoLinkedFile")
		protected  = in(treeDir, "TestProtectedFileKeepsItsMetadata")
		makesSetID = in(grantDir, "TestMonitorMakesNoSetIDFile")
		fileCaps   = in(grantDir, "TestFileCapabilitiesNeedAllowSetID")
		removals   = in(treeDir, "TestKeyCountsAndLimitsRemovals")
		maxBytes   = in(testsDir, "TestForcedMaxBytesCountsMoreThanContent")
		hosts      = in(accessDir, "TestHostsDenyFailsClosed")
		users      = in(accessDir, "TestUserRulesFailClosed")
	)
	return []guarantee{
		{"A protocol child that lies", []guard{
			{"key-options", admitDir + "key.go", "policy.Unlisted(unusual); found {", "policy.Unlisted(unusual); found && false {", liar.only("own_option")},
			{"key-policy", admitDir + "admit.go", "policy.Check(o, &s.Policy); err != nil {", "policy.Check(o, &s.Policy); false {", liar.only("delete")},
			{"key-paths", resolveDir + "resolve.go", "if jail == nil || jail.Leaky {", "if true {", in(resolveDir, "TestJail")},
			{"key-batch", policyDir + "limits.go", "if ready.Session.Replay {", "if false {", liar.only("replay")},
			{"key-batch-options", sessionDir + "grants.go", `if s.Options.ReadBatch == "" {`, "if false {", liar.only("batch_options")},
		}},
		{"It cannot forge the counts", []guard{
			{"audit-counts", sessionDir + "loop.go", "s.end.Stats.Add(r.Stats); m.role != protoRole {", "s.end.Stats.Add(r.Stats); true {",
				in(standinDir, "TestLyingProtocolChildCannotForgeCounts")},
		}},
		{"It cannot make `post-xfer exec`", []guard{
			{"hook-status", daemonDir + "connection.go", "if c.s.Peer != nil && end.Agreed == nil && end.Failure == exit.OK {", "if false {",
				in(standinDir, "TestLyingProtocolChildCannotClaimSuccessToAHook")},
		}},
		{"A write-only client gets no contents", []guard{
			{"write-only-sums", admitDir + "key.go", "NoDelta: blind && !k.AllowDelta,", "",
				in(testsDir, "TestForcedWriteOnlyHidesContents").only("--sandbox-without=landlock,seccomp-c")},
			{"write-only-basis", policyDir + "limits.go", "if ready.Session.NeedsBasis {", "if false {", learns.only("basis--write-only.*")},
			{"write-only-names", destDir + "delete.go", " && !g.Policy.WriteOnly && len(path)", " && len(path)", learns.only("names--write-only.*")},
		}},
		{"The monitor reads no rule file", []guard{
			{"write-only-rule-file", grantDir + "rules.go", "if g.Policy.WriteOnly {", "if false {", in(grantDir, "TestWriteOnlyPeerGetsNoRuleFile")},
			{"write-only-merge-rule", policyDir + "limits.go", "if slices.ContainsFunc(ready.Rules, merges) {", "if false {", liar.only("merge_rule")},
		}},
		{"With `--write-only --no-delete --no-overwrite`", []guard{
			{"append-only-read", grantDir + "dest.go", "d.rights &^= sandbox.ReadFile", "", in(grantDir, "TestWriteOnlyGrantOpensNoOldFile")},
			{"append-only-list", grantDir + "dest.go", "d.rights &^= sandbox.ReadDir", "", fsLiar},
			{"append-only-change", grantDir + "dest.go", "if policy.NoDelete && policy.NoOverwrite {", "if false {", fsLiar},
		}},
		{"Under `--no-overwrite`, the monitor", []guard{
			{"append-only-own-files", grantDir + "change.go", "case r.Policy.NoOverwrite && !r.made.has(idOf(&st)):", "case false:",
				in(grantDir, "TestAppendOnlyChangesOnlyWhatItMade")},
		}},
		{"A hard-linked file", []guard{
			{"linked-count", "internal/control/inplace.go", "case p.Restricted && st.Nlink > 1 &&", "case false && st.Nlink > 1 &&", linked},
			{"linked-monitor-metadata", grantDir + "change.go", "r.changeable(f.fd); err != nil", "r.changeable(f.fd); false", linked},
			{"linked-monitor-open", grantDir + "serve.go", "err = r.changeable(r.out.FD)", "", linked},
			{"linked-name-swapped", "internal/control/inplace.go", "return errReplaced", "return nil", protected},
			{"linked-child-metadata", treeDir + "node.go", `if len(ops) > 0 && n.Name != "" && !n.New {`, "if false {", protected},
			{"linked-child-open", treeDir + "write.go", "d.CheckInPlace(f, name); err != nil", "d.CheckInPlace(f, name); false",
				in(treeDir, "TestProtectedFileDoesNotOpenInPlace")},
			{"linked-while-written", destDir + "store.go", "if !w.job.writesOver() {", "if true {", in(testsDir, "TestForcedStopsWritingToAFileThatGainsALink")},
		}},
		{"A key without `--allow-setid`", []guard{
			{"setid-change", "internal/control/inplace.go", "case p.NoSetID && st.IsSetID():", "case false:", in(grantDir, "TestMonitorChangesNoSetIDFile")},
			{"setid-chmod", grantDir + "change.go", "case r.Policy.NoSetID && r.Kind == control.OpChmod", "case false && r.Kind == control.OpChmod", makesSetID},
			{"setid-link", grantDir + "change.go", "err == nil && r.Policy.NoSetID && new(", "err == nil && false && new(", makesSetID},
			{"setid-cap-setfcap", grantDir + "dest.go", "if o.Xattrs > 0 && !policy.NoSetID {", "if o.Xattrs > 0 {", fileCaps},
			{"setid-file-capability", grantDir + "change.go", "case change && r.Policy.NoSetID &&", "case false &&", fileCaps},
		}},
		{"Every removal counts", []guard{
			{"removal-limit", treeDir + "remove.go", "if limit >= 0 && r.done >= limit {", "if false {", removals},
			{"removal-partial-dir", destDir + "partial.go", "return d.Policy.Key && !control.OnlyForPartials(d.o.PartialDir)",
				"return false && !control.OnlyForPartials(d.o.PartialDir)", in(testsDir, "TestForcedEveryRemovalIsLimitedAndCounted")},
			{"removal-audit", forcedDir + "audit.go", "end.Counted.Removed", "0", in(testsDir, "TestForcedEveryRemovalIsLimitedAndCounted")},
		}},
		{"A key's `--bwlimit`", []guard{
			{"limit-bandwidth", "proto/session.go", "s.in.SetRate(int64(s.o.BwLimit) << 10)", "", in(testsDir, "TestForcedBwlimitHoldsForUploads")},
			{"limit-size", destDir + "quota.go", "if !r.Policy.OverSize(size) {", "if true {", in(testsDir, "TestForcedMaxSizeHoldsForAFileThatGrows")},
			{"limit-bytes-of-entries", destDir + "quota.go", "if g.dry {", "if true {", maxBytes},
			{"limit-bytes-of-backups", destDir + "backup.go", "v.spend(control.BlockCost)", "v.spend(0)", maxBytes},
			{"limit-bytes-of-paths", grantDir + "made.go", "if !d.Policy.Key || d.dry || d.Preview {", "if true {", maxBytes},
			{"limit-bytes-of-lists", sessionDir + "server.go", "control.Usage{Bytes: int64(len(data))}", "control.Usage{}", maxBytes},
		}},
		{"A daemon's deny rule", []guard{
			{"deny-host-unknown", accessDir + "hosts.go", "return false, fmt.Errorf(`\"hosts deny\" cannot", "return true, fmt.Errorf(`\"hosts deny\" cannot", hosts},
			{"deny-host-name", accessDir + "hosts.go", "if !p.ByName() || h.Reverse == nil {", "if true {", hosts},
			{"deny-user-unknown", accessDir + "users.go", "if covers || err != nil {", "if covers {", users},
			{"deny-user-spelling", accessDir + "users.go", "named != nil && named.Name == account.Name, err", "named != nil && false, err", users},
			{"deny-user-malformed", accessDir + "users.go", "cmp.Or(r.Malformed(), err)", "cmp.Or(err)", users},
		}},
		{"An allow list that expands to nothing", []guard{
			{"allow-empty", accessDir + "hosts.go", "if rules.HasAllow && len(rules.Allow) == 0 {", "if false {", in(accessDir, "TestEmptyAllowListAdmitsNobody")},
		}},
		{"Idle or slow strangers", []guard{
			{"strangers-make-way", daemonDir + "lobby.go", "if len(b.greeting) == 0 || now.Sub(b.greeting[0].since) < graceTime {", "if true {",
				in(testsDir, "TestDaemonOutlastsIdleStrangers")},
		}},
	}
}

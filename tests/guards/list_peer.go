package main

func peerGuarantees() []guarantee {
	var (
		sender   = in(testsDir, "TestHostileSender")
		receiver = in(testsDir, "TestHostileReceiver")
		text     = in(testsDir, "TestHostileTextStaysText").only("transfer", "server")
		widen    = in(grantDir, "TestPeerCannotWidenTheGrant")
		planted  = in(testsDir, "TestPlantedSymlinkLeadsNoOptionOut")
		rules    = in(grantDir, "TestPeersRuleFileNamesOnlyItsTree")
	)
	return []guarantee{
		{"A sender cannot name paths outside", []guard{
			{"sender-absolute-name", "proto/internal/flist/decode.go", " || name[0] == '/' && !d.Relative", "", sender.only("absolute_name", "server")},
			{"sender-dot-dot", "proto/internal/flist/decode.go", "clean(name); !safe ||", "clean(name); !safe && false ||", sender.only("dot-dot", "server")},
			{"sender-name-in-stream", "internal/stream/list.go", "case !entry.ValidName(e.Name):", "case false:", in(standinDir, "TestLyingProtocolChild").only("climb")},
			{"sender-unrequested-top", sessionDir + "grants.go", "if verdict == filter.Unrequested {", "if false {",
				in(sessionDir, "TestChildrenThatLie").only("a_name_not_requested")},
			{"sender-unrequested", destDir + "intake.go", "if in.requested != nil && !f.allowed {", "if false {", sender.only("unrequested_sibling", "server")},
			{"sender-excluded", destDir + "intake.go", "if d.To.CheckRules {", "if false {", sender.only("excluded_name_below", "server")},
		}},
		{"A receiver gets only regular files", []guard{
			{"receiver-regular", "proto/send_requests.go", "case !e.IsRegular():", "case false:", receiver.only("a_symlink's_content", "client")},
			{"receiver-regular-at-source", sourceDir + "serve.go", "if !e.IsRegular() || r.Change", "if r.Change", in(sourceDir, "TestOnlyAFileListedAsRegularIsSent")},
		}},
		{"A peer's names and messages", []guard{
			{"text-terminal", "priv/internal/unprivileged/output/output.go", `append(out.escape(b, text), '\n')`, `append(append(b, text...), '\n')`, text},
			{"text-log", "internal/report/sink.go", `c >= ' ' && c <= 0x7f || c == '\t' || c >= 0xa0`, "c != 0", text},
			{"text-newline", "internal/report/sink.go", `eightBit) || c == '\t'`, `eightBit) || c == '\t' || c == '\n'`, text},
		}},
		{"A pull of `host:f`", []guard{
			{"grant-one-name", grantDir + "destnames.go", "if d.namesNeedAll() || d.optionsNeedAll() {", "if true {", widen},
			{"grant-name-not-followed", grantDir + "locate.go", "if r.role == RoleDest {", "if false {", in(grantDir, "TestNamesOfTheDestinationAreNotFollowed")},
		}},
		{"A symlink in the destination", []guard{
			{"planted-fence", grantDir + "fence.go", `if !o.InsecureLinks && dest.Path != "/" {`, "if false {", planted},
			{"planted-way-out", resolveDir + "fence.go", "if !f.Holds(w.at, w.name) {", "if false {", in(resolveDir, "TestFence")},
		}},
		{"A rule file in a destination", []guard{
			{"rules-fence", grantDir + "fence.go", "if j.Policy.Restricted || !j.Local && !o.TrustSender {", "if false {", rules},
			{"rules-key-trusts-none", grantDir + "fence.go", "if j.Policy.Restricted || !j.Local", "if !j.Local",
				in(grantDir, "TestRestrictedPeerCannotTrustItself")},
			{"rules-of-an-option", grantDir + "fence.go", "if rules.inDest[from] {", "if false {", in(grantDir, "TestOptionsRuleFileInTheDestination")},
			{"rules-regular", resolveDir + "space.go", "} else if kind != entry.Regular {", "} else if false {", in(resolveDir, "TestReadRules")},
		}},
	}
}

package daemonconf

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

// manualEntries returns the text of each parameter's entry in gorsyncd.conf(5), and the section that it stands in.
func manualEntries(t *testing.T) (texts, sections map[string]string) {
	data, err := os.ReadFile("../../../../docs/man/gorsyncd.conf.5")
	if err != nil {
		t.Fatal(err)
	}
	texts, sections = make(map[string]string), make(map[string]string)
	page := strings.NewReplacer(`\-`, "-", `\fB`, "", `\fR`, "").Replace(string(data))
	entry := regexp.MustCompile(`(?m)^\.TP\n([a-z].*)\n((?:[^.].*\n?)+)`)
	for section := range strings.SplitSeq(page, "\n.SH ") {
		title, _, _ := strings.Cut(section, "\n")
		for _, m := range entry.FindAllStringSubmatch(section, -1) {
			texts[m[1]], sections[m[1]] = strings.ReplaceAll(m[2], "\n", " "), title
		}
	}
	return texts, sections
}

func TestManualAgreesWithTheTable(t *testing.T) {
	texts, sections := manualEntries(t)
	for _, p := range parameters() {
		section := "MODULE PARAMETERS"
		if p.global != nil {
			section = "GLOBAL PARAMETERS"
		} else if p.kind == Command {
			section = "HOOKS"
		}
		if sections[p.name] != section {
			t.Errorf("%q is not under %s", p.name, section)
		}
		initial := p.initial
		if _, isSwitch := p.field(new(Global), new(Module)).(*bool); isSwitch && initial == "" {
			initial = "no"
		}
		if initial != "" && !strings.Contains(texts[p.name], "The default is "+initial+".") {
			t.Errorf("the entry of %q does not give its default, %q", p.name, initial)
		}
	}
	for name := range texts {
		if lookup(name) == nil {
			t.Errorf("%q is in the manual, but is no parameter", name)
		}
	}
}

// Package confcheck is --check-config. It reads what a daemon's configuration
// names, and changes nothing. No peer can reach it.
package confcheck

import (
	"fmt"
	"os"

	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/ident"
	"gorsync/priv/internal/unprivileged/output"
)

// An Opener opens one of the configuration's paths as the daemon would.
type Opener func(path string, flags int, mode uint32) (*os.File, error)

// Run prints the errors and risks of config, and a line of totals.
func Run(o *options.Options, config *daemonconf.Config, open Opener, names *ident.System, out *output.Output) exit.Code {
	problems := check(config, open, names)
	warnings := 0
	for _, p := range problems {
		if p.Severity == daemonconf.Warning {
			warnings++
		}
		out.Line(report.Error, p.String())
	}
	errors := len(problems) - warnings
	out.Line(report.Client, fmt.Sprintf("%s: modules: %d, errors: %d, warnings: %d", o.Config, len(config.Modules), errors, warnings))
	if errors > 0 {
		return exit.Usage
	}
	return exit.OK
}

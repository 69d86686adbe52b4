package forced

import (
	"errors"
	"fmt"
	"os"

	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/admit"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/unprivileged/explain"
	"gorsync/priv/internal/unprivileged/output"
)

// explain prints what the key may do, and what holds it to that.
func (k *key) explain() exit.Code {
	out := output.New(options.New(k.Line.Program))
	err := k.describe(out)
	if out.Flush(); err == nil {
		err = out.Err
	}
	if private, ok := errors.AsType[*privateError](err); ok {
		err = fmt.Errorf("%w: %s", err, private.path)
	}
	if err != nil {
		return out.Fail(err, "server")
	}
	return exit.OK
}

func (k *key) describe(out *output.Output) error {
	if err := k.open(); err != nil {
		return err
	}
	o, err := k.OptionsFor(nil)
	if err != nil {
		return err
	}
	o.LogFile = "" // explaining makes no file
	s, err := session.New(o, out)
	if err == nil {
		err = s.TakeOptions()
	}
	if err != nil {
		return err
	}
	page := explain.Page{Out: out, Layers: s.Layers}
	return page.Key(&k.Key, s.Job, k.bounds(), k.AuditLog != "" && k.exposed(admit.FromHome(k.AuditLog, os.Getenv("HOME"))))
}

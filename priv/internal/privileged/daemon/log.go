package daemon

import (
	"cmp"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/unprivileged/output"
)

// syslogVariable names the socket of the syslog daemon, where that is not /dev/log.
const syslogVariable = "GORSYNC_SYSLOG_SOCKET"

// A logger writes to a log file or to syslog. It is safe for concurrent use.
type logger struct {
	mu       sync.Mutex
	name     string // of the file
	file     *os.File
	facility daemonconf.Facility
	tag      string
	syslog   output.Syslog
	discard  bool
}

// open makes the log that m asks for the one in use.
func (l *logger) open(o *options.Options, m *daemonconf.Module, files *files, vars daemonconf.Vars) {
	name := cmp.Or(o.LogFile, m.LogFile.Expand(vars))
	if m.Name != "" { // as in rsync, --log-file yields once the client is in a module
		name = cmp.Or(m.LogFile.Expand(vars), o.LogFile)
	}
	l.mu.Lock()
	l.facility, l.tag = m.SyslogFacility, m.SyslogTag.Expand(vars)
	var err error
	if name != l.name {
		if l.file != nil {
			l.file.Close()
		}
		if l.name, l.file = name, nil; name != "" {
			l.file, err = files.open(name, unix.O_WRONLY|unix.O_APPEND|unix.O_CREAT, 0o644)
		}
	}
	l.mu.Unlock()
	if err != nil {
		l.Log(report.Error, fmt.Sprintf("%s: [Receiver] failed to open log-file %s: %s", o.Program, name, reason(err)))
		l.printf(`Ignoring "log file" setting.`)
	}
}

// Log implements output.Logger.
func (l *logger) Log(kind report.Kind, text string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.discard {
		return
	}
	if l.file != nil {
		output.FileLog{File: l.file, PID: os.Getpid()}.Log(kind, text)
		return
	}
	l.syslog.Socket = syslogSocket()
	warning := kind == report.Warning || kind == report.Error || kind == report.TransferError
	// As with syslog(3), there is nowhere to tell of a failure.
	_ = l.syslog.Send(int(l.facility), warning, string(report.EscapeLog(nil, l.tag)), report.EscapeLog(nil, text))
}

var syslogSocket = sync.OnceValue(func() string { return cmp.Or(os.Getenv(syslogVariable), output.SyslogSocket) })

// seal connects to syslog while the monitor still can, if that is the log in use.
func (l *logger) seal() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil {
		l.syslog.Socket = syslogSocket()
		l.syslog.Seal()
	}
}

func (l *logger) printf(format string, args ...any) { l.Log(report.Log, fmt.Sprintf(format, args...)) }

func (l *logger) errors(errs []error) {
	for _, err := range errs {
		l.printf("%s", exit.Reason(err))
	}
}

// problems logs what is wrong with config.
func (l *logger) problems(config *daemonconf.Config, warningsToo bool) {
	for _, p := range config.Problems {
		for _, line := range p.Logged {
			l.printf("%s", line)
		}
		if p.Logged == nil && (warningsToo || p.Severity != daemonconf.Warning) {
			l.printf("%s", p)
		}
	}
}

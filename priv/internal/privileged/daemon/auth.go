package daemon

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/auth"
	"gorsync/internal/control"
	"gorsync/priv/internal/privileged/access"
	"gorsync/priv/internal/privileged/daemonconf"
)

// askPassword asks the client to prove who it is.
func (c *connection) askPassword(r *control.ModuleRequest) (*control.Verdict, error) {
	digest, ok := auth.Choose(r.Digests, r.Protocol)
	if !ok {
		return nil, c.refuse("", "your client does not support one of our daemon-auth checksums: %s", auth.Names)
	}
	if name := c.text(c.module.AuthDigest); name != "" {
		floor, known := auth.ByName(name)
		if !known {
			return nil, c.authFailed(fmt.Sprintf(": the configured 'auth digest = %s' is not a supported digest on this build", name))
		}
		if max(digest, auth.MD4) < floor {
			return nil, c.authFailed(fmt.Sprintf(": negotiated digest %s is weaker than the required 'auth digest = %s'", digest, name))
		}
	}
	c.digest, c.challenge = digest, digest.Challenge()
	return &control.Verdict{Challenge: c.challenge}, nil
}

// Credentials implements session.Host.
func (c *connection) Credentials(m *control.Credentials) (*control.Verdict, error) {
	if m.User == "" && m.Response == "" || len(m.User) > control.MaxDaemonLine {
		return nil, c.authFailed(": invalid challenge response")
	}
	if why := c.authenticate(m.User, func(password string) bool { return c.digest.Verify(password, c.challenge, m.Response) }); why != "" {
		return nil, c.authFailed(" for " + m.User + ": " + why)
	}
	c.user = m.User
	return c.letIn()
}

// authFailed tells the log why, and the client no more than for any other failure.
func (c *connection) authFailed(why string) error {
	failed := "auth failed on module " + c.module.Name
	return c.refuse(failed+" "+c.from()+why, "%s", failed)
}

// authenticate returns why user is not let in, or nothing.
func (c *connection) authenticate(user string, proves func(password string) bool) (why string) {
	rules, err := daemonconf.UserRules(c.text(c.module.AuthUsers))
	if err != nil {
		c.log.printf("auth users: %v", err)
	}
	match, doubt := access.MatchUser(rules, user, c.files.names)
	if doubt != nil {
		c.log.printf("auth users: %v", doubt)
	}
	// The file is read and a response checked for every name, so that the time does not tell which exist.
	secrets, trouble, remark := c.secrets()
	var passwords []string
	if match != nil {
		passwords = match.Passwords(secrets, rules, user)
	}
	proved := false
	for i := range 2 {
		if i < len(passwords) {
			proved = proves(passwords[i]) || proved
		} else {
			proves("")
		}
	}
	switch {
	case match == nil:
		return "no matching rule"
	case match.Access == daemonconf.Deny:
		return "denied by rule"
	case trouble != "":
		if remark != nil {
			c.log.printf("%v", remark)
		}
		return trouble
	case user == "" || user[0] == '#' || user[0] == '@' || strings.ContainsFunc(user, func(r rune) bool { return r < ' ' }):
		return "invalid username"
	case len(passwords) == 0:
		return "secret not found"
	case !proved:
		return "password mismatch"
	case match.Access != daemonconf.AsModule:
		c.readOnly = match.Access == daemonconf.ReadOnly
	}
	return ""
}

// secrets reads the module's secrets file. If it cannot, trouble is the log's word for that, and remark may say more.
func (c *connection) secrets() (secrets []daemonconf.Secret, trouble string, remark error) {
	name := c.text(c.module.SecretsFile)
	f, err := c.files.open(name, unix.O_RDONLY, 0)
	if err != nil || name == "" {
		if name != "" && !os.IsNotExist(err) {
			remark = fmt.Errorf("cannot open the secrets file %s: %s", name, reason(err))
		}
		return nil, "no secrets file", remark
	}
	defer f.Close()
	info, err := f.Stat()
	if err == nil && c.module.StrictModes {
		err = daemonconf.CheckSecretsMode(info, os.Geteuid() == 0)
	}
	if err == nil {
		secrets, _, err = daemonconf.ReadSecrets(f)
	}
	if err != nil {
		return nil, "ignoring secrets file", err
	}
	return secrets, "", nil
}

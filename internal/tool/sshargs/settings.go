package sshargs

import (
	"context"
	"os/exec"
	"strings"
)

// Settings are what ssh makes of a command line and its configuration files,
// by keyword in lower case.
type Settings map[string]string

// Settings asks `ssh -G`. If that fails there are none, and the login will say why.
func (l Line) Settings(ctx context.Context) Settings {
	out, err := exec.CommandContext(ctx, "ssh", append([]string{"-G"}, l.Login("s")...)...).Output()
	if err != nil {
		return nil
	}
	s := Settings{}
	for line := range strings.Lines(string(out)) {
		keyword, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		s[keyword] = value
	}
	return s
}

// On reports whether a keyword is set to yes, which ssh prints in two ways.
func (s Settings) On(keyword string) bool { return s[keyword] == "yes" || s[keyword] == "true" }

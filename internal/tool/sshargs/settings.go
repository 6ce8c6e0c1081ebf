package sshargs

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
)

// Settings are what ssh makes of a command line and its configuration files,
// by keyword in lower case. Several values of one keyword are a line each.
type Settings map[string]string

// Settings asks `ssh -G` about l. What the configuration's own programs print
// is shown, such as a prompt from `Match exec`. ssh's messages go to the file
// log, since a login repeats them; if that is empty they are shown too.
func (p Program) Settings(ctx context.Context, l Line, log string) (Settings, error) {
	args := []string{"-G"}
	if log != "" {
		args = append(args, "-E", log)
	}
	cmd := p.Command(ctx, slices.Concat(args, l.Login("Ey"), l.Command)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("ssh -G: %w", err)
	}
	s := Settings{}
	for line := range strings.Lines(string(out)) {
		keyword, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		if earlier, ok := s[keyword]; ok {
			value = earlier + "\n" + value
		}
		s[keyword] = value
	}
	return s, nil
}

// On reports whether a keyword is set to yes, which ssh prints in two ways.
func (s Settings) On(keyword string) bool { return s[keyword] == "yes" || s[keyword] == "true" }

// Has reports whether any of the keywords has a value that turns something on.
func (s Settings) Has(keywords ...string) bool {
	return slices.ContainsFunc(keywords, func(keyword string) bool {
		return !slices.Contains([]string{"", "none", "no", "false"}, s[keyword])
	})
}

// Differences returns the keywords whose values differ in other, in order.
func (s Settings) Differences(other Settings) []string {
	both := maps.Clone(s)
	maps.Copy(both, other)
	return slices.DeleteFunc(slices.Sorted(maps.Keys(both)), func(keyword string) bool { return s[keyword] == other[keyword] })
}

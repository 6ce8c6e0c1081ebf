// Package doctor says whether a host and an interface are fit for AF_XDP, and
// how to make them so. It changes nothing and attaches nothing. Its verdict
// comes from a rehearsal of opening the interface.
package doctor

import (
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// Status grades one finding.
type Status string

// The grades, best first.
const (
	OK   Status = "ok"
	Note Status = "note" // works; a choice or limit worth knowing
	Warn Status = "warn" // works, but slower than it could
	Fail Status = "fail" // AF_XDP will not work
)

// Check is one finding.
type Check struct {
	Name   string `json:"name"`
	Status Status `json:"status"`
	Detail string `json:"detail"`
	// Fix is a shell command, where one helps.
	Fix string `json:"fix,omitempty"`
}

// Report is all findings, the host's first.
type Report struct {
	Interface string `json:"interface,omitempty"`
	// Ready is true if no check failed.
	Ready  bool    `json:"af_xdp_ready"`
	Checks []Check `json:"checks"`
}

// Examine checks this host and, unless it is empty, an interface of the calling
// thread's network namespace.
func Examine(dev string) Report {
	h := readHost()
	checks := h.checks()
	switch {
	case !h.linux:
	case dev == "":
		checks = append(checks, interfacesCheck(ethernetInterfaces()))
	default:
		checks = append(checks, readDevice(dev).checks(h)...)
	}
	failed := slices.ContainsFunc(checks, func(c Check) bool { return c.Status == Fail })
	return Report{Interface: dev, Ready: !failed, Checks: checks}
}

// WriteText prints a line for each check and each fix, and a verdict.
func (r Report) WriteText(w io.Writer) error {
	var b strings.Builder
	for _, c := range r.Checks {
		fmt.Fprintf(&b, "%-4s  %-15s  %s\n", c.Status, c.Name, c.Detail)
		if c.Fix != "" {
			fmt.Fprintf(&b, "%23s$ %s\n", "", c.Fix)
		}
	}
	switch {
	case !r.Ready:
		b.WriteString("\nAF_XDP is not ready. Kernel UDP, without --dev, needs none of this.\n")
	case r.Interface == "":
		b.WriteString("\nThis host is ready for AF_XDP.\n")
	default:
		fmt.Fprintf(&b, "\n%s is ready for AF_XDP.\n", r.Interface)
	}
	_, err := io.WriteString(w, b.String())
	return err
}

var plainWord = regexp.MustCompile(`^[\w./@:+-]+$`)

// quote makes a name one word of a shell command.
func quote(name string) string {
	if plainWord.MatchString(name) {
		return name
	}
	return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
}

package cli

import (
	"io"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// echoSession is a remote cat whose input the test writes.
type echoSession struct {
	*process
	stdin io.WriteCloser
	sent  strings.Builder
}

func (s sshSite) echo(options ...string) *echoSession {
	e := &echoSession{process: s.run(append(append([]string{"xdpudt", "ssh", "--stats"}, options...), "far", "cat")...)}
	var err error
	e.stdin, err = e.cmd.StdinPipe()
	must(s.t, err)
	e.start()
	return e
}

// exchange sends 2 MB, which begin with label, and waits until they are back.
func (e *echoSession) exchange(label string) {
	e.t.Helper()
	text := label + strings.Repeat("0123456789abcdefg", 120_000)
	e.sent.WriteString(text)
	go func() { _, _ = io.WriteString(e.stdin, text) }() // the wait below tells of a failure
	eventually(e.t, "the data is back "+label, func() bool { return len(e.stdout.String()) >= e.sent.Len() })
}

func (e *echoSession) finish(patterns ...string) {
	e.t.Helper()
	must(e.t, e.stdin.Close())
	e.exits(0, patterns...)
	equal(e.t, "whether the output is the input", e.stdout.String() == e.sent.String(), true)
}

func TestSSHCarriesOnWhenUDPIsCutOrPoliced(t *testing.T) {
	t.Parallel()
	lab := testenv.Pair(t, netlab.Options{})
	s := newSSHSite(t, lab, "dash")
	for _, c := range []struct {
		host *netlab.Host
		drop string
	}{
		{lab.B, ""},
		// Two exchanges at this rate would outlast hangTimeout.
		{lab.A, "limit rate over 20 kbytes/second"},
	} {
		e := s.echo()
		e.exchange("before")
		s.block(c.host, c.drop)
		e.exchange("during")
		e.exchange("still during")
		s.nft(c.host, "flush ruleset")
		e.exchange("after")
		e.finish("through ssh|bottleneck: ssh")
	}
}

func TestSSHCarriesOnWithoutAFreePort(t *testing.T) {
	t.Parallel()
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "dash")
	first := s.echo("--ports", "9000")
	first.exchange("first")
	second := s.echo("--ports", "9000")
	second.exchange("second")
	second.finish("widen --ports; carrying on through ssh", "no UDP port was free")
	first.finish("kernel UDP here")
}

func TestSSHStoppedClientCarriesOnOverUDP(t *testing.T) {
	t.Parallel()
	lab := testenv.Pair(t, netlab.Options{})
	s := newSSHSite(t, lab, "dash")
	// The server gives up UDP after 1 s in place of 30, so that the test need not stop for long.
	s.write("hasty", "#!/bin/sh\nexec xdpudt \"$@\" --peer-timeout 1s\n")
	for _, option := range []string{"--stats", "--no-fallback"} {
		e := s.echo("--remote-path", "~/hasty", option)
		e.exchange("before")
		e.signal(syscall.SIGSTOP)
		time.Sleep(3 * time.Second)
		e.signal(syscall.SIGCONT)
		e.exchange("after")
		e.finish("kernel UDP here")
	}
}

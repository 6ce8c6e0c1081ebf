package compat

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
)

// hangTimeout is far more than any process needs, even on a loaded machine.
const hangTimeout = 90 * time.Second

// end is a version in a place: a lab's host, or else the machine itself.
type end struct {
	*version
	host *netlab.Host
	xdp  bool
}

// process is one run of a binary. It writes to files, which can be read meanwhile.
type process struct {
	t              *testing.T
	cmd            *exec.Cmd
	stdout, stderr string
	exited         chan struct{}
}

// start splits line at spaces, and takes more as it is.
func (e end) start(t *testing.T, line string, more ...string) *process {
	t.Helper()
	args := append(strings.Fields(line), more...)
	if e.xdp {
		args = append(args, "--dev", e.host.Dev)
	}
	ctx, cancel := context.WithTimeout(t.Context(), hangTimeout)
	t.Cleanup(cancel)
	dir := t.TempDir()
	p := &process{t, exec.CommandContext(ctx, e.binary, args...), filepath.Join(dir, "stdout"), filepath.Join(dir, "stderr"), make(chan struct{})}
	stdout, err := os.Create(p.stdout)
	must(t, err)
	defer stdout.Close()
	stderr, err := os.Create(p.stderr)
	must(t, err)
	defer stderr.Close()
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr = dir, stdout, stderr
	if e.host != nil {
		must(t, e.host.Start(p.cmd))
	} else {
		must(t, p.cmd.Start())
	}
	go func() {
		_ = p.cmd.Wait() // ProcessState has the outcome
		close(p.exited)
	}()
	t.Cleanup(func() {
		<-p.exited
		if t.Failed() {
			t.Logf("%s: %v\n%.1500s\n%s", p.cmd, p.cmd.ProcessState, p.read(p.stdout), p.read(p.stderr))
		}
	})
	return p
}

func (p *process) read(path string) string {
	data, err := os.ReadFile(path)
	must(p.t, err)
	return string(data)
}

// wait returns the standard output, whatever the exit status.
func (p *process) wait() string {
	<-p.exited
	return p.read(p.stdout)
}

// succeeds is wait for a process that must exit with 0.
func (p *process) succeeds() string {
	p.t.Helper()
	out := p.wait()
	if !p.cmd.ProcessState.Success() {
		p.t.Fatalf("%s failed", p.cmd)
	}
	return out
}

var listening = regexp.MustCompile(`listening on (?:\S*:)?(\d+)\s`)

// port waits until the process listens.
func (p *process) port() string {
	p.t.Helper()
	for {
		if m := listening.FindStringSubmatch(p.read(p.stderr) + p.read(p.stdout)); m != nil {
			return m[1]
		}
		select {
		case <-p.exited:
			p.t.Fatalf("%s did not listen", p.cmd)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

package netlab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
)

// Host is one interface and the namespace that it is in.
type Host struct {
	// Dev is the interface's name.
	Dev string
	// IPv4 is in a /24 and IPv6 in a /64. The ports of a bridge or of an
	// emulated wire have neither.
	IPv4, IPv6 netip.Addr

	ns      *namespace
	peer    *Host // the other end of the veth pair
	gateway *Host // nil where there is no router
}

// Do calls f on this goroutine, with its thread inside the host's namespace.
// Sockets that f opens stay there for good. Goroutines that f starts are not
// in the namespace; so give net.Dial an address, never a name.
func (h *Host) Do(f func() error) error { return h.ns.do(f) }

// Start starts cmd inside the host. The caller waits for it as usual. It is
// killed when the lab is closed or this process dies.
func (h *Host) Start(cmd *exec.Cmd) error {
	dieWithParent(cmd)
	done := make(chan error)
	spawner() <- func() { done <- h.Do(cmd.Start) }
	if err := <-done; err != nil {
		return err
	}
	h.ns.adopt(cmd.Process)
	return nil
}

// Run starts cmd inside the host and waits for it.
func (h *Host) Run(cmd *exec.Cmd) error {
	if err := h.Start(cmd); err != nil {
		return err
	}
	return cmd.Wait()
}

// Command runs a program inside the host and returns its standard output. An
// error includes its standard error.
func (h *Host) Command(ctx context.Context, name string, args ...string) (string, error) {
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := h.Run(cmd); err != nil {
		return stdout.String(), fmt.Errorf("%s: %w: %s", cmd, err, strings.TrimSpace(stderr.String()))
	}
	return stdout.String(), nil
}

// Sysctl sets one of the namespace's own settings, such as "net.ipv4.tcp_rmem".
func (h *Host) Sysctl(name, value string) error { return h.ns.sysctl(name, value) }

// spawner runs functions on a thread that never ends. The kernel sends a
// child its parent-death signal when the thread that forked it goes, and Go
// ends any thread whose locked goroutine returns.
var spawner = sync.OnceValue(func() chan<- func() {
	jobs := make(chan func())
	go func() {
		runtime.LockOSThread()
		for job := range jobs {
			job()
		}
	}()
	return jobs
})

// namespace is a network namespace and the processes started in it.
type namespace struct {
	file *os.File

	mu       sync.Mutex
	children []*os.Process
	closed   bool
}

func (ns *namespace) sysctl(name, value string) error {
	if !strings.HasPrefix(name, "net.") {
		return fmt.Errorf("set %s: only net.* settings belong to a namespace", name)
	}
	return ns.do(func() error {
		return os.WriteFile("/proc/sys/"+strings.ReplaceAll(name, ".", "/"), []byte(value), 0)
	})
}

func (ns *namespace) adopt(p *os.Process) {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	if ns.closed {
		_ = p.Kill() // it may have ended already
		return
	}
	ns.children = append(ns.children, p)
}

func (ns *namespace) close() error {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	if ns.closed {
		return nil
	}
	ns.closed = true
	errs := []error{ns.file.Close()}
	for _, p := range ns.children {
		if err := p.Kill(); !errors.Is(err, os.ErrProcessDone) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

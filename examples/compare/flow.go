//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
)

const firstPort = 9000

// jobs are what the two ends of a connection do.
type jobs struct{ client, server libudt.Job }

var bulk = jobs{libudt.Blast, libudt.Sink}

// flow is a client process in host A and its server in host B.
type flow struct{ client, server *netlab.Worker }

func startFlow(ctx context.Context, l *netlab.Lab, s setup, j jobs, port uint16, d time.Duration) (*flow, error) {
	service := netip.AddrPortFrom(l.B.IPv4, port)
	server, err := order{setup: s, Job: j.server, Duration: d, Local: service}.start(ctx, l.B, l.A)
	if err != nil {
		return nil, err
	}
	client, err := order{setup: s, Job: j.client, Duration: d, Local: netip.AddrPortFrom(l.A.IPv4, 0), Remote: service}.start(ctx, l.A, l.B)
	if err != nil {
		server.Stop()
		return nil, err
	}
	return &flow{client, server}, nil
}

func (o order) start(ctx context.Context, h, peer *netlab.Host) (*netlab.Worker, error) {
	var err error
	if o.PeerMAC, err = peer.MAC(); err != nil {
		return nil, err
	}
	o.Dev = h.Dev
	if o.ToKernel && !o.dials() {
		o.Transport = overUDP
	}
	cmd, err := o.command(ctx)
	if err != nil {
		return nil, err
	}
	return h.StartWorker(cmd)
}

func (o order) command(ctx context.Context) (*exec.Cmd, error) {
	if o.Transport == overLibudt {
		opt := libudt.Options{Role: libudt.Listen, Job: o.Job, Local: o.Local, Remote: o.Remote, Duration: o.Duration, BufferBytes: o.LibudtBufferBytes}
		if o.dials() {
			opt.Role = libudt.Connect
		}
		return opt.Command(ctx)
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	text, err := json.Marshal(o)
	return exec.CommandContext(ctx, self, workerArgument, string(text)), err
}

func (f *flow) clientReport() (r report, err error) {
	err = f.client.Report(&r)
	return r, err
}

func (f *flow) serverReport() (r report, err error) {
	if err := f.server.Report(&r); err != nil {
		f.client.Stop()
		return r, errors.Join(err, f.client.Report(new(report))) // the client may know why
	}
	return r, nil
}

func (f *flow) stop() {
	f.client.Stop()
	f.server.Stop()
}

// use is what a process has used so far. CPU time includes the kernel's work on
// its behalf, which on veth means that a sender pays for the receiver's
// interrupts. Memory does not include the kernel's socket buffers.
type use struct {
	cpu     time.Duration
	peakMiB float64
}

func (f *flow) use() (client, server use, err error) {
	client, clientErr := useOf(f.client.Cmd.Process.Pid)
	server, err = useOf(f.server.Cmd.Process.Pid)
	return client, server, errors.Join(clientErr, err)
}

func useOf(pid int) (use, error) {
	var spent unix.Timespec
	if err := unix.ClockGettime(int32(^pid<<3|2), &spent); err != nil { // as clock_getcpuclockid
		return use{}, fmt.Errorf("read the CPU time of process %d: %w", pid, err)
	}
	var peakKiB float64
	if _, err := fmt.Sscan(procField(fmt.Sprintf("/proc/%d/status", pid), "VmHWM"), &peakKiB); err != nil {
		return use{}, fmt.Errorf("process %d ended early", pid)
	}
	return use{time.Duration(spent.Nano()), peakKiB / 1024}, nil
}

// procField returns the value of the first "name: value" line, or "".
func procField(path, name string) string {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func machine() string {
	var host unix.Utsname
	_ = unix.Uname(&host) // fails only for a bad pointer
	return fmt.Sprintf("%d cores (%s), Linux %s, %s.",
		runtime.NumCPU(), procField("/proc/cpuinfo", "model name"), unix.ByteSliceToString(host.Release[:]), runtime.Version())
}

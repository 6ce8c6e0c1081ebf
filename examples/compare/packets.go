//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
)

const smallBytes = 64

var packetsMode = mode{"packets", "64-byte datagrams, flat out, on a veth pair", 3 * time.Second, []contender{
	{name: "xdp", title: "xdpudt bench -u, AF_XDP", setup: setup{Transport: overXDP}},
	{name: "raw", title: "raw AF_XDP blast, no protocol", setup: setup{Transport: overRaw, DatagramBytes: smallBytes}},
	{name: "udp", title: "xdpudt bench -u, kernel UDP", setup: setup{Transport: overUDP}},
	{name: "iperf3", title: "iperf3 -u", setup: setup{Transport: overIperf}},
}, one(table{
	title: "64-byte datagrams on veth",
	columns: []column{
		{"thousands delivered a second", 0}, {"sender's CPU ns each", 0}, {"lost %", 2}, {"device's count less the tester's", 0},
	},
	baselines: []string{"raw", "iperf3"},
	measure:   packets,
})}

func packets(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
	if c.Transport == overRaw {
		return withFlow(ctx, c, jobs{libudt.Blast, libudt.Sink}, d, func(f *flow) ([]float64, error) {
			got, err := f.serverReport()
			if err != nil {
				return nil, err
			}
			tx, _, err := f.use()
			count := float64(got.Bytes) / (smallBytes - udtBytes)
			return []float64{count / got.Seconds / 1e3, float64(tx.cpu) / count, math.NaN(), math.NaN()}, err
		})
	}
	tester := []string{"iperf3"}
	if c.Transport != overIperf {
		dir, err := os.MkdirTemp("", "compare")
		if err != nil {
			return nil, err
		}
		defer os.RemoveAll(dir)
		tester = []string{filepath.Join(dir, "xdpudt"), "bench"}
		build := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-o", tester[0], "./cmd/xdpudt")
		root, err := exec.CommandContext(ctx, "go", "list", "-m", "-f", "{{.Dir}}", "github.com/xdpudt/xdpudt").Output()
		if build.Dir = strings.TrimSpace(string(root)); err != nil {
			return nil, fmt.Errorf("find xdpudt's source: %w (use scripts/compare.sh)", err)
		}
		if out, err := build.CombinedOutput(); err != nil {
			return nil, fmt.Errorf("%s: %w\n%s", build, err, out)
		}
	}
	return onPair(c, func(l *netlab.Lab) ([]float64, error) { return testPackets(ctx, l, tester, c.Transport == overXDP, d) })
}

// testPackets gives iperf3 and xdpudt bench the same flags, and reads the same keys.
func testPackets(ctx context.Context, l *netlab.Lab, tester []string, xdp bool, d time.Duration) ([]float64, error) {
	command := func(h *netlab.Host, flags string) *exec.Cmd {
		if xdp {
			flags += " --dev " + h.Dev
		}
		return exec.CommandContext(ctx, tester[0], append(tester[1:len(tester):len(tester)], strings.Fields(flags)...)...)
	}
	server := command(l.B, "-s -i 0 --forceflush")
	said, err := server.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := l.B.Start(server); err != nil {
		return nil, err
	}
	defer func() {
		_ = server.Process.Kill()
		_ = server.Wait()
	}()
	if _, err := io.ReadFull(said, make([]byte, 1)); err != nil { // of the banner
		return nil, fmt.Errorf("%s did not start: %w", server, err)
	}
	var out strings.Builder
	client := command(l.A, fmt.Sprintf("-c %s -u -b 0 -l %d -t %.0f -J", l.B.IPv4, smallBytes, math.Ceil(d.Seconds())))
	client.Stdout = &out
	var r struct {
		Error string
		End   struct {
			Sent     struct{ Packets float64 } `json:"sum_sent"`
			Received libudt.Result             `json:"sum_received"`
		}
		XDPUDT struct {
			Unsent float64 `json:"lost_in_sender"`
		}
	}
	if err := errors.Join(l.A.Run(client), json.Unmarshal([]byte(out.String()), &r)); err != nil {
		return nil, fmt.Errorf("%s: %w %s", client, err, r.Error)
	}
	byDevice, _, err := l.A.Packets()
	sent, count := r.End.Sent.Packets, float64(r.End.Received.Bytes/smallBytes)
	cpu := client.ProcessState.UserTime() + client.ProcessState.SystemTime()
	return []float64{count / r.End.Received.Seconds / 1e3, float64(cpu) / count, 100 * (1 - count/sent), float64(byDevice) - sent + r.XDPUDT.Unsent}, err
}

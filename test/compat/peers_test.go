package compat

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
	"github.com/xdpudt/xdpudt/internal/tool/probe/gauge"
)

const payloadBytes = 1<<20 + 3

// meeting is a client and a server of different versions.
type meeting struct {
	client, server end
	address        string // the server's
}

func TestPeers(t *testing.T) {
	lossy := &netlab.WireConfig{BitsPerSecond: 100e6, RTT: 4 * time.Millisecond, Loss: 0.02, ReverseLoss: 0.02, Reorder: 0.01, Seed: 1}
	eachRelease(t, func(t *testing.T, release *version) {
		for _, network := range []struct {
			name                       string
			wire                       *netlab.WireConfig
			clientXDP, serverXDP, ipv6 bool
		}{
			{name: "UDP"},
			{name: "XDP", clientXDP: true, serverXDP: true},
			{name: "lossy XDP to UDP", wire: lossy, clientXDP: true},
			{name: "lossy UDP to XDP over IPv6", wire: lossy, serverXDP: true, ipv6: true},
		} {
			for client, server := range map[*version]*version{release: today, today: release} {
				t.Run(fmt.Sprintf("%s/%s calls %s", network.name, client.name, server.name), func(t *testing.T) {
					t.Parallel()
					if network.clientXDP || network.serverXDP {
						testenv.NeedXDP(t)
					}
					var lab *netlab.Lab
					if network.wire != nil {
						lab = testenv.Emulated(t, *network.wire)
					} else {
						lab = testenv.Pair(t, netlab.Options{})
					}
					m := meeting{end{client, lab.A, network.clientXDP}, end{server, lab.B, network.serverXDP}, lab.B.IPv4.String()}
					if network.ipv6 {
						m.address = lab.B.IPv6.String()
					}
					t.Run("bench", m.bench)
					t.Run("probe", m.probe)
					t.Run("send", func(t *testing.T) { m.transfer(t, "send", "recv") })
					t.Run("recv", func(t *testing.T) { m.transfer(t, "recv", "send") })
				})
			}
		}
	})
}

func (e end) path() xdpudt.Path {
	if e.xdp {
		return xdpudt.PathXDP
	}
	return xdpudt.PathUDP
}

func (m meeting) bench(t *testing.T) {
	port := m.server.start(t, "bench -s").port()
	for _, flags := range []string{"", "-R", "--bidir -P 2 --latency=load -C daimd"} {
		var r bench.Report
		out := m.client.start(t, fmt.Sprintf("bench -J --verify -n %d -c %s -p %s %s", payloadBytes, m.address, port, flags)).succeeds()
		must(t, json.Unmarshal([]byte(out), &r))
		sent, received := r.End.SumSent.Bytes, r.End.SumReceived.Bytes
		if !r.XDPUDT.Verified || received != sent || received < payloadBytes {
			t.Errorf("bench %s: sent %d bytes, received %d, verified %v", flags, sent, received, r.XDPUDT.Verified)
		}
		if back := r.End.SumReceivedBidirReverse; strings.Contains(flags, "--bidir") && (back == nil || back.Bytes < payloadBytes) {
			t.Errorf("bench %s: the way back carried %+v", flags, back)
		}
		if r.XDPUDT.Path != m.client.path() || r.XDPUDT.Remote.Path != m.server.path() {
			t.Errorf("bench %s: went from %s to %s", flags, r.XDPUDT.Path, r.XDPUDT.Remote.Path)
		}
	}
}

func (m meeting) probe(t *testing.T) {
	port := m.server.start(t, "bench -s").port()
	for flags, receiver := range map[string]end{"": m.server, "-R": m.client} {
		var r struct {
			probe.Result
			Error string
		}
		must(t, json.Unmarshal([]byte(m.client.start(t, "probe -J "+flags, "-p", port, m.address).wait()), &r))
		// On a busy machine the trains may arrive and yet show no capacity.
		// Streams, which one release sends by default, can use up their bytes on a veth
		// before they fill it. They then have a lower bound, and no gaps.
		measured := r.Samples > 0 || r.Basis == gauge.NeverFilled && r.AtLeast > 0
		if r.Error != "" && !strings.HasPrefix(r.Error, "cannot tell the capacity") || !measured || r.Bytes == 0 || r.Path != receiver.path() {
			t.Errorf("probe %s: %+v", flags, r)
		}
		if m.client.version == today && r.Method != probe.ByTrains {
			t.Errorf("probe %s loaded the link unasked: %+v", flags, r)
		}
	}
}

// The first release has no streams, and the client then says why it sent only trains.
func TestProbeLoadWithAReleasedServer(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		want := probe.ByTrains
		if release.describe(t, "commands")["xdpudt probe --light takes no value"] {
			want = probe.ByStreams
		}
		lab := testenv.Emulated(t, netlab.WireConfig{BitsPerSecond: 10e6, RTT: 4 * time.Millisecond})
		port := end{version: release, host: lab.B}.start(t, "bench -s").port()
		for _, flags := range []string{"", "-R"} {
			var r struct {
				probe.Result
				Note string
			}
			client := end{version: today, host: lab.A}.start(t, "probe -J --load "+flags, "-p", port, lab.B.IPv4.String())
			must(t, json.Unmarshal([]byte(client.wait()), &r))
			if r.Method != want || r.Bytes == 0 || strings.Contains(r.Note, "refused --load") != (want == probe.ByTrains) {
				t.Errorf("probe --load %s: %+v", flags, r)
			}
		}
	})
}

// transfer moves a file between the client's command and the server's.
func (m meeting) transfer(t *testing.T, calling, listening string) {
	data := make([]byte, payloadBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it cannot fail
	dir := t.TempDir()
	file := map[string]string{"send": filepath.Join(dir, "in"), "recv": filepath.Join(dir, "out")}
	must(t, os.WriteFile(file["send"], data, 0o600))
	server := m.server.start(t, listening+" -l :0", file[listening])
	m.client.start(t, calling, net.JoinHostPort(m.address, server.port()), file[calling]).succeeds()
	server.succeeds()
	if got := server.read(file["recv"]); got != string(data) {
		t.Errorf("the %d bytes received differ from the %d sent", len(got), len(data))
	}
}

// A release ignores the options that it does not know, and would run a plain stream test.
func TestFirstReleaseRefusesWhatItLacks(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		if release.describe(t, "commands")[`xdpudt bench --search alone means "0%"`] {
			return
		}
		server := end{version: release}.start(t, "bench -s -B 127.0.0.1 -p 0")
		client := "bench -n 1K -c 127.0.0.1 -p " + server.port()
		for _, flags := range []string{"-u", "-u -R -J", "-R --dscp ef"} {
			p := end{version: today}.start(t, client+" "+flags)
			if out := p.wait() + p.read(p.stderr); p.cmd.ProcessState.ExitCode() != 1 || !strings.Contains(out, "the server's release has no -u") {
				t.Errorf("%s: %s", flags, out)
			}
		}
		if out := server.read(server.stdout); strings.Contains(out, "connected to") {
			t.Errorf("the server ran a test: %s", out)
		}
		end{version: today}.start(t, client+" --dscp ef").succeeds()
	})
}

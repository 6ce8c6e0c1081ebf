package remote

import (
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// batchPackets is about what the kernel hands a socket at once under bulk traffic.
const batchPackets = 64

// view is what one end knows of the data that it sent over UDP, and of what
// it dropped of the other's.
type view struct {
	XDP     bool         `json:"xdp"`
	Packets uint64       `json:"packets"`
	Lost    uint64       `json:"lost"`
	Limit   xdpudt.Limit `json:"limit"`
	Dropped uint64       `json:"dropped"`
}

func viewOf(conn *secure.Conn) view {
	if conn == nil {
		return view{}
	}
	s := conn.Raw.Stats()
	return view{s.Path == xdpudt.PathXDP, s.PacketsSent, s.PacketsLost, s.Limited.Dominant(), s.HostDrops.Receive}
}

// Report sums up a session.
type Report struct {
	// Elapsed includes the login.
	Elapsed                  time.Duration
	SentBytes, ReceivedBytes int64
	// sshShare is the part of the data that ssh carried, from 0 to 1.
	sshShare float64
	// noUDP says why there was no connection over UDP. The rest is then unset.
	noUDP         string
	rtt           time.Duration
	local, remote view
}

func (s *session) report(end *exit) (r Report) {
	r.SentBytes, r.ReceivedBytes = s.mux.Bytes()
	conn := s.conn.Load()
	switch {
	case s.login.server.NoPort:
		r.noUDP = "no UDP port was free"
	case conn == nil || end == nil:
		r.noUDP = "UDP is blocked"
	default:
		r.rtt = conn.Raw.Stats().MinRTT
		r.local, r.remote = viewOf(conn), end.View
		if overUDP, overSSH := s.bytesByPath(); overSSH >= bulkBytes {
			r.sshShare = float64(overSSH) / float64(overUDP+overSSH)
		}
	}
	return r
}

// Lines returns the report as text. The bottleneck is that of the busier direction.
func (r Report) Lines() []string {
	rate := 8 * float64(max(r.SentBytes, r.ReceivedBytes)) / r.Elapsed.Seconds()
	totals := fmt.Sprintf("sent %s and received %s in %.2f s, %s",
		units.FormatSize(r.SentBytes), units.FormatSize(r.ReceivedBytes), r.Elapsed.Seconds(), units.FormatRate(rate))
	if r.noUDP != "" {
		return []string{totals, "bottleneck: ssh, which carried the data because " + r.noUDP}
	}
	busier, other := r.local, r.remote
	from, to := "local", "remote"
	if r.ReceivedBytes > r.SentBytes {
		busier, other = other, busier
		from, to = to, from
	}
	link := map[bool]string{false: "kernel UDP", true: "AF_XDP"}
	path := fmt.Sprintf("%s here and %s there, RTT %s, %.2f%% lost",
		link[r.local.XDP], link[r.remote.XDP], units.FormatDuration(r.rtt), 100*float64(busier.Lost)/float64(max(busier.Packets, 1)))
	bottleneck := "the " + from + " program, which had nothing to send for most of the time"
	switch busier.Limit {
	case xdpudt.LimitCongestion:
		bottleneck = "the path, where congestion control set the pace"
		// A socket counts a batch of packets as one drop, so a few drops explain much loss.
		if other.Dropped > 0 && 1000*busier.Lost > busier.Packets && batchPackets*other.Dropped > busier.Lost {
			bottleneck = fmt.Sprintf("the %s host, whose receive buffer overflowed %d times: see `xdpudt doctor` there", to, other.Dropped)
		}
	case xdpudt.LimitPeerWindow:
		bottleneck = "the " + to + " program or its disk, which took the data no faster"
	case xdpudt.LimitRateCap:
		bottleneck = "the rate cap (--bitrate)"
	case xdpudt.LimitCPU:
		bottleneck = "the " + from + " host's CPU"
	}
	switch {
	case r.sshShare > 0.5:
		bottleneck = fmt.Sprintf("ssh, which carried %.0f%% of the data because UDP was slower or cut", 100*r.sshShare)
	case r.sshShare > 0:
		totals += fmt.Sprintf(", %.1f%% through ssh", 100*r.sshShare)
	}
	return []string{totals, path, "bottleneck: " + bottleneck}
}

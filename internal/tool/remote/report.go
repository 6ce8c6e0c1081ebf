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
	// overUDP is false if all went through ssh. The rest is then unset.
	overUDP       bool
	rtt           time.Duration
	local, remote view
}

func (s *session) report(end *exit) (r Report) {
	r.SentBytes, r.ReceivedBytes = s.mux.Bytes()
	if conn := s.conn.Load(); conn != nil && end != nil {
		r.overUDP, r.rtt, r.local, r.remote = true, conn.Raw.Stats().MinRTT, viewOf(conn), end.View
	}
	return r
}

// Lines returns the report as text. The bottleneck is that of the busier direction.
func (r Report) Lines() []string {
	rate := 8 * float64(max(r.SentBytes, r.ReceivedBytes)) / r.Elapsed.Seconds()
	totals := fmt.Sprintf("sent %s and received %s in %.2f s, %s",
		units.FormatSize(r.SentBytes), units.FormatSize(r.ReceivedBytes), r.Elapsed.Seconds(), units.FormatRate(rate))
	if !r.overUDP {
		return []string{totals, "bottleneck: ssh, which carried the data because UDP is blocked"}
	}
	busier, other, from, to := r.local, r.remote, "local", "remote"
	if r.ReceivedBytes > r.SentBytes {
		busier, other, from, to = other, busier, to, from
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
	return []string{totals, path, "bottleneck: " + bottleneck}
}

package xdpudt

import (
	"cmp"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// Stats returns a snapshot of the connection.
func (c *Conn) Stats() Stats {
	s := c.inner().Stats()
	stats := Stats{
		Path:              PathUDP,
		Paths:             PathPackets(s.Paths),
		XDPMode:           XDPMode(s.XDPMode),
		FallbackReason:    textOf(s.Fallback),
		Timestamps:        cmp.Or(StampSource(s.Stamps), StampSocket),
		Controller:        s.Controller,
		Extended:          s.Extended,
		MTU:               s.PacketBytes,
		PayloadBytes:      s.PayloadBytes,
		Traffic:           Traffic(s.Traffic),
		HostDrops:         hostDrops(c.inner().Endpoint().HostDrops()),
		RTT:               s.RTT,
		RTTVar:            s.RTTVar,
		MinRTT:            s.MinRTT,
		PacingRate:        BitRate(s.PacingRate),
		SendCapacity:      BitRate(s.SendVerified),
		ReceiveCapacity:   BitRate(s.ReceiveVerified),
		WindowBytes:       int64(s.Window * float64(s.PayloadBytes)),
		PeerWindowBytes:   int64(s.PeerWindow) * int64(s.PayloadBytes),
		SendQueueBytes:    s.SendQueueBytes,
		ReceiveQueueBytes: s.ReceiveQueueBytes,
		Limited:           limitTimes(&s.Limited),
	}
	if s.XDPMode != "" {
		stats.Path, stats.Timestamps = PathXDP, cmp.Or(StampSource(s.Stamps), StampXDP)
	}
	if s.HardwareStamps {
		stats.Timestamps = StampHardware
	}
	return stats
}

// Stats returns a snapshot of the endpoint. It visits every connection.
func (e *Endpoint) Stats() EndpointStats {
	s := e.inner().Stats()
	stats := EndpointStats{
		Path: PathUDP, XDPMode: XDPMode(s.XDPMode), FallbackReason: textOf(s.Fallback), Queues: s.Queues,
		Conns: s.Conns, Accepted: s.Accepted, Dialed: s.Dialed, Failed: s.Failed,
		Refused: s.Refused, Denied: s.Denied, Stray: s.Stray,
		MemoryBytes: s.Memory.UsedBytes(), MemoryLimitBytes: s.Memory.LimitBytes(),
		Traffic: Traffic(s.Traffic), Paths: PathPackets(s.Paths), Limited: limitTimes(&s.Limited),
		HostDrops: hostDrops(e.inner().HostDrops()),
	}
	if s.XDPMode != "" {
		stats.Path = PathXDP
	}
	return stats
}

func textOf(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

func limitTimes(t *engine.LimitTimes) LimitTimes {
	return LimitTimes{
		Application: t[engine.LimitApplication],
		PeerWindow:  t[engine.LimitPeerWindow],
		Congestion:  t[engine.LimitCongestionWindow] + t[engine.LimitPacing],
		RateCap:     t[engine.LimitRateCap],
		CPU:         t[engine.LimitHost],
	}
}

func hostDrops(c link.Counters) HostDrops {
	return HostDrops{Receive: c.RxHostDrops, Send: c.TxHostDrops, BadChecksum: c.BadChecksums, Malformed: c.Malformed}
}

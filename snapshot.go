package xdpudt

import (
	"cmp"
	"maps"
	"slices"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// reading is what a snapshot takes from a connection at one moment.
type reading struct {
	engine.Stats
	stamps  StampSource
	packets PathPackets
	path    Path
	reason  string
}

func (c *Conn) takeReading() reading {
	c.mu.Lock()
	defer c.mu.Unlock() // the controller, which may panic, is asked for its name
	r := reading{Stats: c.engine.Stats(c.advance(mono.Now())), stamps: c.stamps, packets: c.paths.packets}
	r.path, r.reason = c.route.state()
	return r
}

// Stats returns a snapshot of the connection.
func (c *Conn) Stats() Stats {
	es := c.takeReading()
	st := Stats{
		Path:              es.path,
		Paths:             es.packets,
		FallbackReason:    es.reason,
		Timestamps:        cmp.Or(es.stamps, StampSocket),
		Controller:        es.Controller,
		Extended:          es.Extended,
		MTU:               es.PacketBytes,
		PayloadBytes:      es.PayloadBytes,
		Traffic:           Traffic(es.Traffic),
		HostDrops:         c.endpoint.hostDrops(),
		RTT:               es.RTT,
		RTTVar:            es.RTTVar,
		MinRTT:            es.MinRTT,
		PacingRate:        BitRate(es.PacingRate),
		SendCapacity:      BitRate(es.SendVerified),
		ReceiveCapacity:   BitRate(es.ReceiveVerified),
		WindowBytes:       int64(es.Window * float64(es.PayloadBytes)),
		PeerWindowBytes:   int64(es.PeerWindow) * int64(es.PayloadBytes),
		SendQueueBytes:    es.SendQueueBytes,
		ReceiveQueueBytes: es.ReceiveQueueBytes,
		Limited:           limitTimes(&es.Limited),
	}
	if es.path == PathXDP {
		st.XDPMode, st.Timestamps = c.endpoint.device.mode(), cmp.Or(es.stamps, StampXDP)
	}
	if es.HardwareStamps {
		st.Timestamps = StampHardware
	}
	return st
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

// Stats returns a snapshot of the endpoint. It visits every connection.
func (e *Endpoint) Stats() EndpointStats {
	e.mu.RLock()
	st, traffic, limited, conns := e.totals, e.gone, e.past, slices.Collect(maps.Values(e.conns))
	e.mu.RUnlock()
	for _, c := range conns {
		es := c.takeReading()
		st.Paths = st.Paths.Add(es.packets)
		traffic.Add(&es.Traffic)
		limited.Add(&es.Limited)
	}
	st.Path, st.FallbackReason, st.Conns = PathUDP, e.fallback, len(conns)
	if e.device != nil {
		st.Path, st.XDPMode, st.Queues = PathXDP, e.device.mode(), len(*e.device.queues.Load())
	}
	st.Refused, st.Denied, st.Stray = e.refused.Load(), e.denied.Load(), e.stray.Load()
	st.MemoryBytes, st.MemoryLimitBytes = e.cfg.SharedMemory.UsedBytes(), e.cfg.MemoryBytes
	st.Traffic, st.Limited, st.HostDrops = Traffic(traffic), limitTimes(&limited), e.hostDrops()
	return st
}

// hostDrops sums the counters of the links, or returns their last values once
// the endpoint has let go of them.
func (e *Endpoint) hostDrops() HostDrops {
	e.mu.RLock()
	defer e.mu.RUnlock()
	if e.holds < 0 {
		return e.totals.HostDrops
	}
	links := []link.Link{e.socket}
	if e.device != nil {
		links = append(links, e.device.Queues()...)
	}
	var sum HostDrops
	for _, l := range links {
		c := l.Counters()
		sum.Receive += c.RxHostDrops
		sum.Send += c.TxHostDrops
		sum.BadChecksum += c.BadChecksums
		sum.Malformed += c.Malformed
	}
	return sum
}

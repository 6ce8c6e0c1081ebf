package bench

import (
	"cmp"
	"runtime"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/printable"
)

// totals is what one end measured after the warm-up. The ends exchange them.
type totals struct {
	Streams []streamTotals `json:"streams"`
	Elapsed time.Duration  `json:"elapsed_ns"`
	CPU     cpuTime        `json:"cpu"`
	// CPUs is how many the process may use. Spins is true if it keeps them
	// busy whatever the load.
	CPUs  int  `json:"cpus"`
	Spins bool `json:"spins"`
	// Capacity is the median estimate of each direction, in bit/s.
	Capacity     [2]int64    `json:"capacity"`
	SendDrops    int64       `json:"send_drops"`
	ReceiveDrops int64       `json:"receive_drops"`
	Controller   string      `json:"controller"`
	Link         Link        `json:"link"`
	Packets      PathPackets `json:"packets_by_path,omitzero"`
	Host         *hostTotals `json:"host,omitempty"` // in a datagram test
	Stopped      bool        `json:"stopped"`

	// Only a client sends Latency, and only a server the rest.
	Latency    *Latency `json:"latency,omitempty"`
	Overlap    bool     `json:"overlap"`
	OutputText string   `json:"output_text,omitempty"`
	OutputJSON *Report  `json:"output_json,omitempty"`
}

type streamTotals struct {
	// Bytes were acknowledged or read, WarmupBytes of them before the totals began.
	Bytes       int64          `json:"bytes"`
	WarmupBytes int64          `json:"warmup_bytes"`
	Elapsed     time.Duration  `json:"elapsed_ns"`
	Packets     int64          `json:"packets"`
	Lost        int64          `json:"lost"`
	Resent      int64          `json:"resent"`
	BufferDrops int64          `json:"buffer_drops"`
	Limited     limits         `json:"limited_ns"`
	Datagrams   datagramTotals `json:"datagrams,omitzero"`
	extremes
}

// limits is xdpudt.LimitTimes with names that are fixed on the wire.
type limits struct {
	Application time.Duration `json:"application"`
	PeerWindow  time.Duration `json:"window"`
	Congestion  time.Duration `json:"congestion"`
	RateCap     time.Duration `json:"rate_cap"`
	CPU         time.Duration `json:"cpu"`
}

// finishMeter reports the last interval, and returns this end's totals.
func (t *test) finishMeter() *totals {
	m, now := &t.meter, time.Now()
	end := m.last
	for _, s := range t.streams() {
		end = latest(end, cmp.Or(s.ending.at, now))
	}
	if end.Equal(m.last) {
		end = latest(now, m.last)
	}
	t.measure(end)

	all := &totals{
		Elapsed:    now.Sub(m.from),
		CPU:        processCPU().sub(m.cpu),
		CPUs:       runtime.GOMAXPROCS(0),
		Spins:      t.config.Tuning.Spin || t.config.Tuning.BusyPoll,
		Capacity:   [2]int64{m.capacity[0].Quantile(0.5), m.capacity[1].Quantile(0.5)},
		Controller: t.conns[0].conn.Stats().Controller,
		Link:       t.link(),
		Packets:    PathPackets(t.packets()),
		Stopped:    t.stopped != nil,
		Overlap:    t.report.XDPUDT.Overlap,
	}
	if t.opt.Datagrams {
		all.Host = t.hostTotals()
	}
	if t.opt.Latency != "" && t.isClient {
		all.Latency = t.trips.take(&t.trips.total)
	}
	for _, s := range t.streams() {
		all.Streams = append(all.Streams, t.streamTotals(s, now))
		sent := int64(s.last.HostDrops.Send - s.base.HostDrops.Send)
		received := int64(s.last.HostDrops.Receive - s.base.HostDrops.Receive)
		if t.isClient && s.last.Path == xdpudt.PathUDP { // a socket each
			all.SendDrops, all.ReceiveDrops = all.SendDrops+sent, all.ReceiveDrops+received
		} else {
			all.SendDrops, all.ReceiveDrops = max(all.SendDrops, sent), max(all.ReceiveDrops, received)
		}
	}
	return all
}

func (t *test) streamTotals(s *stream, now time.Time) streamTotals {
	path := s.pathState(s.base, s.last)
	st := streamTotals{
		Bytes: s.last.payload, WarmupBytes: s.base.payload,
		Packets: path.Packets, Lost: path.LostPackets,
		Resent:      int64(s.last.PacketsResent - s.base.PacketsResent),
		BufferDrops: int64(s.last.BufferDrops - s.base.BufferDrops),
		extremes:    s.extremes,
	}
	from := t.meter.from
	if s.tap != nil {
		st.Datagrams = s.datagramTotals()
	}
	if s.sends {
		st.Bytes = s.last.acked
		limited := s.last.Limited
		limited.Application = max(cmp.Or(s.ending.starved, limited.Application), s.base.Limited.Application)
		st.Limited = limits(limited.Sub(s.base.Limited))
	} else if from.Equal(t.origin) {
		from = t.arrival
		if first := s.firstRead.Load(); first != nil && first.Before(from) {
			from = *first
		}
	}
	st.Elapsed = max(cmp.Or(s.ending.at, now).Sub(from), 0)
	return st
}

// link describes the path of the test's connections: the worst, if they differ.
func (t *test) link() Link {
	stats := t.conns[0].conn.Stats()
	for _, s := range t.conns[1:] {
		if other := s.conn.Stats(); other.FallbackReason != "" || !s.sends && other.Path == stats.Path {
			stats = other // a receiver's stamps are the ones in use
		}
	}
	l := Link{Path: stats.Path, XDPMode: stats.XDPMode, Timestamps: stats.Timestamps, FallbackReason: stats.FallbackReason}
	if l.Path == xdpudt.PathXDP {
		l.FallbackReason = t.packets().Detours()
	}
	return l
}

func (t *test) packets() (sum xdpudt.PathPackets) {
	for _, s := range t.conns {
		sum = sum.Add(s.conn.Stats().Paths)
	}
	return sum
}

func (l Link) printable() Link {
	return Link{
		Path:           xdpudt.Path(printable.Line(string(l.Path))),
		XDPMode:        xdpudt.XDPMode(printable.Line(string(l.XDPMode))),
		Timestamps:     xdpudt.StampSource(printable.Line(string(l.Timestamps))),
		FallbackReason: printable.Line(l.FallbackReason),
	}
}

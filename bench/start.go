package bench

import (
	"cmp"
	"net"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/version"
)

// NewReport returns the report of a test that has not started. With Error set,
// it tells readers of JSON about a failure that came before any test.
func NewReport() *Report {
	now := time.Now()
	return &Report{
		Start: Start{
			Connected:  []Connection{},
			Version:    "xdpudt " + version.String(),
			SystemInfo: systemInfo(),
			Timestamp: Timestamp{
				Time:         now.UTC().Format("Mon, 02 Jan 2006 15:04:05 GMT"),
				Seconds:      now.Unix(),
				Milliseconds: now.UnixMilli(),
			},
		},
		Intervals: []Interval{},
	}
}

func addressOf(addr net.Addr) Address {
	ap := addr.(*net.UDPAddr).AddrPort()
	return Address{Host: ap.Addr().Unmap().String(), Port: int(ap.Port())}
}

// welcomed takes what the server has decided about the test.
func (t *test) welcomed(w *welcome) {
	t.report.Start.Cookie, t.report.XDPUDT.Test, t.report.XDPUDT.Overlap = printable(w.Cookie), w.Test, w.Overlap
	t.pattern = newPattern(w.Cookie, int(t.opt.BlockBytes))
	t.conns = make([]*stream, t.opt.conns())
}

// describeStart fills in the report once the streams are connected.
func (t *test) describeStart() {
	o, start := t.opt, &t.report.Start
	t.report.XDPUDT.Link, t.report.XDPUDT.LatencyMode = t.link(), o.Latency
	listed := t.streams()
	if o.Latency == LatencyIdle {
		listed = t.conns
	}
	for _, s := range listed {
		local, remote := addressOf(s.conn.LocalAddr()), addressOf(s.conn.RemoteAddr())
		start.Connected = append(start.Connected, Connection{
			Socket: s.socket(), LocalHost: local.Host, LocalPort: local.Port, RemoteHost: remote.Host, RemotePort: remote.Port,
		})
	}
	if payload := t.conns[0].conn.Stats().PayloadBytes; o.MSS > 0 {
		start.MSS = payload
	} else {
		start.DefaultMSS = payload
	}
	buffer := max(cmp.Or(o.WindowBytes, int64(t.config.BufferBytes), xdpudt.DefaultBufferBytes), minWindowBytes)
	start.TargetBitrate, start.SockBufsize, start.SndbufActual, start.RcvbufActual = int64(o.Rate), o.WindowBytes, buffer, buffer
	start.TestStart = TestStart{
		Protocol: "UDT", NumStreams: o.Streams, BlockBytes: o.BlockBytes,
		Omit: o.Omit.Seconds(), Duration: max(o.Duration, 0).Seconds(), Bytes: o.Bytes, Blocks: o.Blocks,
		TargetBitrate: int64(o.Rate),
	}
	if t.watch.Interval >= 0 {
		start.TestStart.Interval = t.watch.interval().Seconds()
	}
	if o.Reverse {
		start.TestStart.Reverse = 1
	}
	if o.Bidir {
		start.TestStart.Bidir = 1
	}
}

package bench

import (
	"cmp"
	"context"
	"net"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/printable"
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
	t.report.Start.Cookie, t.report.XDPUDT.Test, t.report.XDPUDT.Overlap = printable.Line(w.Cookie), w.Test, w.Overlap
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
		TargetBitrate: int64(o.Rate), TOS: o.DSCP << 2,
	}
	if o.Datagrams {
		start.TestStart.Protocol, start.MSS, start.DefaultMSS = "UDP", 0, 0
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

// begin comes once the streams are connected, and returns when data may flow.
func (t *test) begin(ctx context.Context) error {
	t.describeStart()
	if t.opt.Datagrams {
		t.openTester()
	}
	t.began = time.Now()
	return t.agreeOnStart(ctx)
}

// agreeOnStart exchanges the go-aheads. Datagrams could drown the repair of a lost
// one, so an end that sends none speaks last.
func (t *test) agreeOnStart(ctx context.Context) error {
	if t.opt.Datagrams {
		t.restartDatagrams()
		defer t.tester.pulse.Beat()
	}
	if t.isClient == t.opt.serverReadyLast() {
		if err := t.sendReady(); err != nil {
			return err
		}
		return t.awaitReady(ctx)
	}
	err := t.awaitReady(ctx)
	if err == nil {
		err = t.sendReady()
	}
	if err == nil && t.opt.Datagrams && t.opt.Bidir {
		err = t.awaitReadyTaken(ctx)
	}
	return err
}

func (o Options) serverReadyLast() bool { return o.Datagrams && !o.Reverse && !o.Bidir }

// sendReady lets the peer begin. Its data needs at least a round trip from now,
// so a receiver that starts its clock then cannot overstate the rate.
func (t *test) sendReady() error {
	t.arrival = time.Now().Add(t.control.conn.Stats().MinRTT)
	return t.control.send(message{Ready: new(t.link())})
}

func (t *test) awaitReady(ctx context.Context) error {
	if t.peerReady {
		t.peerReady = false
		return nil
	}
	m, err := t.control.expect(ctx, "its go-ahead", func(m message) bool { return m.Ready != nil })
	if err == nil {
		t.report.XDPUDT.Remote = m.Ready.printable()
	}
	return err
}

package probe

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/internal/tool/probe/gauge"
)

// connect returns a connection over loopback to serve, and what serve returned.
func connect(t *testing.T, serve func(context.Context, *xdpudt.Conn) error) (*xdpudt.Conn, <-chan error) {
	t.Helper()
	listener, err := xdpudt.Listen("127.0.0.1:0", &xdpudt.Config{MTU: 1500})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Endpoint().Close() })
	served := make(chan error, 1)
	go func() {
		conn, err := listener.AcceptConn(t.Context())
		if err == nil {
			if _, err = io.CopyN(io.Discard, conn, int64(len(Magic))); err == nil {
				err = serve(t.Context(), conn)
			}
		}
		served <- err
	}()
	conn, err := xdpudt.Dial(t.Context(), listener.Addr().String(), nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Abort() })
	return conn, served
}

func TestBothDirections(t *testing.T) {
	for _, c := range []struct {
		Options
		serve func(context.Context, *xdpudt.Conn) error
	}{{Options{}, Serve}, {Options{Reverse: true}, Serve}, {Options{Load: true}, ServeLight}, {Options{Load: true, Reverse: true}, ServeLight}} {
		conn, served := connect(t, c.serve)
		r, err := Run(t.Context(), conn, c.Options)
		if err = errors.Join(err, <-served); err != nil {
			t.Fatal(err)
		}
		stats := conn.Stats()
		if r.Reverse != c.Reverse || r.Method != ByTrains || r.Samples == 0 || r.Bytes > 16<<20 || (stats.BytesReceived > stats.BytesSent) != c.Reverse {
			t.Errorf("%+v: %+v after %+v", c.Options, r, stats.Traffic)
		}
	}
}

func TestStreamArrivesWhole(t *testing.T) {
	conn, served := connect(t, Serve)
	err := Receive(t.Context(), conn, func(r *Receiver) error {
		if agreed, err := r.ping(withStreams); agreed != withStreams {
			return errors.Join(errors.New("no streams"), err)
		}
		path := connPath{Receiver: r, clock: new(clock)}
		for _, o := range []gauge.Order{{Packets: 1, Burst: 1, Length: time.Microsecond}, {Packets: 1200, Burst: 2, Length: 50 * time.Millisecond}} {
			d, err := path.Fetch(o)
			if err != nil {
				return err
			}
			if len(d.Arrivals) < o.Packets || d.Sent > o.Packets {
				t.Errorf("%+v: %d arrivals, %d sent on time", o, len(d.Arrivals), d.Sent)
			}
		}
		return nil
	})
	if err = errors.Join(err, <-served); err != nil {
		t.Fatal(err)
	}
}

func TestServerRefusesTooMuch(t *testing.T) {
	for want, r := range map[string]request{
		"512 packets":     {Op: opTrains, Count: 1, Bytes: 1 << 30},
		"4096 trains":     {Op: opTrains, Count: math.MaxUint32, Bytes: 1, Micros: math.MaxUint32},
		"256 MiB":         {Op: opTrains, Count: 1000, Bytes: 500_000},
		"1m0s":            {Op: opTrains, Count: 100, Bytes: 1, Micros: 1e6},
		"more than 10s":   {Op: opBulk, Micros: 11e6},
		"512 MiB each":    {Op: opStream, Count: math.MaxUint32, Bytes: 2, Micros: 1},
		"over 0s":         {Op: opStream, Count: 1, Bytes: 2},
		"bursts of 513":   {Op: opStream, Count: 1, Bytes: 513, Micros: 1},
		"unknown request": {Op: 99},
	} {
		conn, served := connect(t, Serve)
		if err := errors.Join(greet(conn, nil), r.send(conn)); err != nil {
			t.Fatal(err)
		}
		if n, _ := io.Copy(io.Discard, conn); n > 0 {
			t.Errorf("%+v got %d bytes", r, n)
		}
		if err := <-served; err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v, want %s", r, err, want)
		}
	}
}

func TestAnotherKindOfServer(t *testing.T) {
	conn, _ := connect(t, func(_ context.Context, conn *xdpudt.Conn) error { return conn.Close() })
	if _, err := Run(t.Context(), conn, Options{}); err == nil || !strings.Contains(err.Error(), "run `xdpudt bench -s` there") {
		t.Errorf("got %v", err)
	}
}

func TestCancelEndsBothEnds(t *testing.T) {
	conn, served := connect(t, Serve)
	ctx, cancel := context.WithCancel(t.Context())
	err := Receive(ctx, conn, func(r *Receiver) error {
		cancel()
		_, err := r.fetch(50, 1, time.Second)
		return err
	})
	if serverErr := <-served; !errors.Is(err, context.Canceled) || serverErr == nil {
		t.Errorf("client %v, server %v", err, serverErr)
	}
}

func TestServerNoticesAPeerThatLeavesMidStream(t *testing.T) {
	conn, served := connect(t, Serve)
	slow := request{Op: opStream, Count: 3, Bytes: 1, Micros: 50e6}
	if err := errors.Join(greet(conn, nil), slow.send(conn)); err != nil {
		t.Fatal(err)
	}
	if _, err := conn.Read(make([]byte, 1)); err != nil {
		t.Fatal(err)
	}
	_ = conn.Abort()
	if err := <-served; !errors.Is(err, xdpudt.ErrReset) {
		t.Errorf("got %v, want a reset", err)
	}
}

func TestTrainLength(t *testing.T) {
	const us = time.Microsecond
	for name, c := range map[string]struct {
		shape shape
		want  int
	}{
		"10 Mbit/s":             {shape{packets: 16, pauses: 15, lasts: 18000 * us}, 16},
		"100 Mbit/s":            {shape{packets: 16, pauses: 15, lasts: 1800 * us}, 32},
		"1 Gbit/s":              {shape{packets: 64, pauses: 63, lasts: 750 * us}, 256},
		"10 Gbit/s":             {shape{packets: 256, pauses: 255, lasts: 300 * us}, 512},
		"one batch":             {shape{packets: 16}, 64},
		"just past a bucket":    {shape{packets: 16, pauses: 5, lasts: 6000 * us}, 32},
		"well past a bucket":    {shape{packets: 64, pauses: 40, lasts: 48000 * us}, 64},
		"overflowing the queue": {shape{packets: 256, pauses: 100, missed: 150, lasts: 1200 * us}, 192},
	} {
		if got := c.shape.nextLength(); got != c.want {
			t.Errorf("%s: %d packets, want %d", name, got, c.want)
		}
	}
}

func TestOneClockOnly(t *testing.T) {
	for want, stampedOfTen := range map[xdpudt.StampSource]time.Duration{xdpudt.StampHardware: 9, xdpudt.StampXDP: 1} {
		var all []xdpudt.Arrival
		for i := range time.Duration(200) {
			a := xdpudt.Arrival{Arrival: capacity.Arrival{Number: uint64(i), Bytes: 1500}, Kernel: 1 + i*12*time.Microsecond}
			if i%10 < stampedOfTen {
				a.Hardware = time.Hour + a.Kernel
			}
			all = append(all, a)
		}
		var stamps clock
		var panel capacity.Panel
		for _, a := range stamps.read(all) {
			panel.Add(a)
		}
		aware, mean := panel.Aware.Estimate(), panel.Mean.Estimate()
		if stamps.source(xdpudt.PathXDP) != want || math.Abs(aware.BitsPerSecond-1e9) > 1e3 || math.Abs(mean.BitsPerSecond-1e9) > 1e3 {
			t.Errorf("got %+v and %+v, want 1e9 from %s stamps", aware, mean, want)
		}
	}
}

func TestStampsAreNamedByTheWayIn(t *testing.T) {
	for want, s := range map[xdpudt.StampSource]xdpudt.Stats{
		xdpudt.StampSocket: {Path: xdpudt.PathXDP, Paths: xdpudt.PathPackets{SentXDP: 900, ReceivedXDP: 1, ReceivedKernel: 500}},
		xdpudt.StampXDP:    {Path: xdpudt.PathUDP, Paths: xdpudt.PathPackets{SentKernel: 900, ReceivedXDP: 500, ReceivedKernel: 1}},
	} {
		if got := kernelClock.source(PathIn(s)); got != want {
			t.Errorf("%+v: %s stamps, want %s", s.Paths, got, want)
		}
	}
}

func TestResultsOfReleases(t *testing.T) {
	for text, want := range map[string][]gauge.Warning{
		`{}`:                   {unchecked},
		`{"lossy":true}`:       {gauge.Overflowed, unchecked},
		`{"warnings":[]}`:      {},
		`{"method":"streams"}`: {},
		`{"method":"streams","cross_traffic_share":0.2}`: {gauge.Shared},
	} {
		r, err := readResult(strings.NewReader(text))
		if err != nil || r.Warnings == nil || !slices.Equal(r.Warnings, want) || r.CrossShare != 0 {
			t.Errorf("%s: %+v, %v", text, r, err)
		}
	}
	if _, err := readResult(strings.NewReader(`{"warnings":["\u001b[2J"]}`)); err == nil {
		t.Error("accepted a warning with a control character")
	}
}

func FuzzPeer(f *testing.F) {
	var good bytes.Buffer
	_ = request{opTrains, 24, 300_000, 25_000}.send(&good)
	f.Add(good.Bytes())
	result, _ := json.Marshal(Result{Estimate: estimateOf(capacity.Estimate{BitsPerSecond: 1})})
	f.Add(result)
	f.Fuzz(func(t *testing.T, sent []byte) {
		var used budget
		var bytesAllowed float64
		for in := bytes.NewReader(sent); ; {
			r, err := readRequest(in)
			if err != nil || used.spend(r, 1456) != nil {
				break
			}
			if r.Op == opTrains {
				bytesAllowed += float64(r.Count) * float64(r.Bytes)
			}
		}
		if bytesAllowed > maxTrainsBytes {
			t.Errorf("allowed %g bytes", bytesAllowed)
		}
		if r, err := readResult(bytes.NewReader(sent)); err == nil && (r.Capacity != nil && r.Low == nil || strings.Contains(string(r.Basis), "\x1b")) {
			t.Errorf("accepted %+v", r)
		}
	})
}

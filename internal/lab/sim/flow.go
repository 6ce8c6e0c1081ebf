package sim

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// patternPeriod is a prime, so that a misplaced packet or page shows.
const patternPeriod = 65521

// pattern is the stream that every flow repeats, with a page to spare.
var pattern = func() []byte {
	period := make([]byte, patternPeriod)
	_, _ = rand.NewChaCha8([32]byte{}).Read(period)
	return bytes.Repeat(period, 2+buffer.MaxPageBytes/patternPeriod)
}()

var errCorrupt = errors.New("the receiver read bytes other than those sent")

// flow is a connection with an application that writes and reads at once.
type flow struct {
	Flow
	network          *network
	result           *FlowResult
	random           *rand.Rand
	life             timer
	sender, receiver endpoint

	written, read int64
	wireAt        time.Duration // of the packet being received
	dropped       int64
	counted       Counts // up to the last sample
	total         Counts // as last read from the engine
}

func (n *network) addFlow(spec Flow, result *FlowResult, random *rand.Rand) {
	f := &flow{Flow: spec, network: n, result: result, random: random}
	linkDelay := n.delayOf(f.Route) + n.delayOf(f.Return)
	f.RTT = max(f.RTT, linkDelay)
	*result = FlowResult{Start: f.Start, Stop: f.Stop, RTT: f.RTT}
	tail := (f.RTT - linkDelay) / 2

	arrive := f.receiver.arrive
	if f.Coalescing.Hold > 0 {
		arrive = newCoalescer(f.Coalescing, &n.clock, arrive).put
	}
	from, to := n.hostFor(f.From), n.hostFor(f.To)
	f.sender = endpoint{flow: f, host: from, peer: to, serve: f.write, ahead: f.Clock, stall: n.lastLane(f.Return), enter: n.route(f.Route, tail, arrive, &f.dropped)}
	f.receiver = endpoint{flow: f, host: to, peer: from, serve: f.drain, ahead: f.Clock / 2, stall: n.lastLane(f.Route), enter: n.route(f.Return, tail, f.sender.arrive, &f.dropped)}
	f.sender.timer, f.receiver.timer = newTimer(f.sender.fire), newTimer(f.receiver.fire)
	if f.NICBitsPerSecond > 0 {
		f.sender.nic, f.sender.nicNsPerByte = newLine(&n.clock, f.sender.enter), nsPerByte(f.NICBitsPerSecond)
	}
	f.life = newTimer(f.startOrStop)
	n.advance(&f.life, f.Start)
	n.flows = append(n.flows, f)
}

func (f *flow) startOrStop() time.Duration {
	if f.network.now == f.Start {
		f.start()
		return f.Stop
	}
	f.stop()
	return never
}

func (f *flow) start() {
	isn := wire.Seq(f.random.Int32())
	cfg := engine.Config{OverheadBytes: f.PacketBytes - payloadBytes, Seed: f.random.Uint64()}
	session := engine.Session{
		PeerID: 1, SendISN: isn, ReceiveISN: isn, PayloadBytes: payloadBytes,
		Window: f.BufferPackets, PeerWindow: f.BufferPackets, Extended: !f.Plain, RTT: f.RTT,
	}
	f.receiver.conn = engine.New(f.receiver.now(), cfg, session)
	if f.Observe != nil {
		f.receiver.conn.ObserveArrivals(func(a capacity.Arrival, _ *engine.Input) { f.Observe(a, f.wireAt) })
	}
	cfg.Controller = f.Controller()
	cfg.Credit, cfg.Wake = f.sender.host.creditFor(f.receiver.host), f.sender.wakeSoon
	cfg.MaxBytesPerSecond = f.MaxBitsPerSecond / f.packetBits() * payloadBytes
	f.result.Controller = cfg.Controller.Name()
	f.sender.conn = engine.New(f.sender.now(), cfg, session)
	f.write()
	f.sender.wake()
}

func (f *flow) stop() {
	if f.sender.conn == nil {
		return
	}
	f.drain()
	f.readStats()
	f.sender.conn.Fail(f.sender.now(), engine.ErrAborted) // which gives its credit back
	f.sender.conn, f.receiver.conn = nil, nil
}

func (f *flow) fail(err error) {
	if n := f.network; n.err == nil {
		n.err = fmt.Errorf("%s flow at %v: %w", f.result.Controller, n.now, err)
	}
}

func (f *flow) packetBits() float64 { return 8 * float64(f.PacketBytes) }

func (f *flow) unwritten() int64 {
	if f.Packets == 0 {
		return math.MaxInt64
	}
	return f.Packets*payloadBytes - f.written
}

func (f *flow) write() {
	for c := f.sender.conn; f.unwritten() > 0 && c.Writable(); {
		size := min(f.unwritten(), buffer.MaxPageBytes)
		n, err := c.Write(pattern[f.written%patternPeriod:][:size])
		f.written += int64(n)
		if err != nil {
			f.fail(err)
			return
		}
	}
}

func (f *flow) drain() {
	for c := f.receiver.conn; ; {
		data, err := c.Peek()
		if err != nil {
			f.fail(err)
		}
		if len(data) == 0 {
			return
		}
		if !bytes.HasPrefix(pattern[f.read%patternPeriod:], data) {
			f.fail(errCorrupt)
		}
		f.read += int64(len(data))
		c.Consume(len(data))
	}
}

// readStats brings f.total up to date and returns the sender's view.
func (f *flow) readStats() (s engine.Stats) {
	if f.sender.conn != nil {
		s = f.sender.conn.Stats(f.sender.now())
		f.total = Counts{
			Received: int64(f.receiver.conn.Stats(f.receiver.now()).BytesReceived / payloadBytes),
			Sent:     int64(s.PacketsSent), Resent: int64(s.PacketsResent), Dropped: f.dropped,
		}
		f.result.Limited, f.result.Calls = s.Limited, f.sender.calls+f.receiver.calls
	}
	return s
}

func (f *flow) sample() FlowSample {
	s := f.readStats()
	counts := f.total.plus(f.counted, -1)
	f.counted = f.total
	bitsPerSecond := f.packetBits() / f.network.Interval.Seconds()
	return FlowSample{
		Counts:     counts,
		Throughput: float64(counts.Received) * bitsPerSecond,
		SendRate:   float64(counts.Sent) * bitsPerSecond,
		PacingRate: s.PacingRate, Capacity: s.SendCapacity, WindowPackets: s.Window, RTT: s.RTT,
	}
}

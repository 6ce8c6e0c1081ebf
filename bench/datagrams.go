package bench

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/tool/datagram"
	"github.com/xdpudt/xdpudt/internal/transport"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// In a datagram test each stream's connection carries nothing but the sender's
// count, in 64 bits, after each run. The datagrams travel beside it.

const (
	// tcpSmallerBytes makes the default datagram as large as a TCP segment with
	// timestamps, which is iperf3's choice.
	tcpSmallerBytes = 20 + 12 - 8
	// windowPackets is how far back the streams of a test know a duplicate, together.
	windowPackets = 1 << 23
	// serverPatience is how long a server sends to a client that says nothing.
	serverPatience = 2 * time.Second
	// One stream gives signs of life, and the others only keep NATs open.
	pulseEvery, keepOpenEvery = 100 * time.Millisecond, 5 * time.Second
	// A test makes up for a stall, to send what was asked. In a trial that would
	// overflow the queue of a path that can just carry the rate.
	testSlack, trialSlack = 100 * time.Millisecond, 4 * time.Millisecond
)

// tester is what a test with Options.Datagrams has besides.
type tester struct {
	pulse datagram.Pulse
	host  *datagram.Host
	// The host's drops, at the end of the warm-up.
	sending, receiving datagram.Drops
	stopVouching       context.CancelFunc
}

// largestDatagram returns the most that fits one packet on the test's path.
func (t *test) largestDatagram() int64 {
	return int64(t.control.conn.Stats().PayloadBytes + datagram.MinBytes)
}

// fitDatagrams settles their size, once the path's MTU is known.
func (t *test) fitDatagrams() error {
	o, largest := &t.opt, t.largestDatagram()
	if !o.Datagrams || o.Search && o.BlockBytes == 0 {
		return nil
	}
	if o.BlockBytes = cmp.Or(o.BlockBytes, largest-tcpSmallerBytes); o.BlockBytes > largest {
		return fmt.Errorf("a datagram of %d bytes does not fit the MTU of %d, and is never fragmented: use -l %d or less",
			o.BlockBytes, t.control.conn.Stats().MTU, largest)
	}
	return nil
}

// openTap makes s a stream of datagrams. It can receive from now on.
func (t *test) openTap(s *stream) {
	pattern := datagram.Pattern(t.pattern.at(s.index, 0, datagram.PatternBytes+engine.MaxMSS))
	s.tap = s.conn.newTap()
	if s.sends {
		s.sender = &datagram.Sender{Pattern: pattern, Pulse: &t.tester.pulse, Wake: s.tap.Wake}
		if !t.isClient {
			s.sender.Patience = serverPatience
		}
		s.tap.Open(s.sender)
		return
	}
	cfg := datagram.ReceiverConfig{Pulse: &t.tester.pulse, PulseEvery: keepOpenEvery, WindowPackets: windowPackets / t.opt.Streams}
	if s.index%t.opt.Streams == 0 {
		cfg.PulseEvery = pulseEvery
	}
	if t.opt.Verify {
		cfg.Pattern = pattern
	}
	s.receiver = datagram.NewReceiver(cfg)
	s.tap.Open(s.receiver)
}

// openTester comes once all streams are attached.
func (t *test) openTester() {
	taps := []*transport.Tap{t.control.conn.newTap()}
	for _, s := range t.conns {
		taps = append(taps, s.conn.newTap())
	}
	t.tester.host = datagram.OpenHost(taps[1:])
	ctx, cancel := context.WithCancel(context.Background())
	t.tester.stopVouching = cancel
	go vouch(ctx, &t.tester.pulse, taps)
}

// vouch keeps a test's connections alive for as long as any datagram arrives.
func vouch(ctx context.Context, pulse *datagram.Pulse, taps []*transport.Tap) {
	var seen time.Duration
	for tick := time.Tick(pulseEvery); ctx.Err() == nil; <-tick {
		if last := pulse.Last(); last != seen {
			seen = last
			for _, t := range taps {
				t.Vouch()
			}
		}
	}
}

func (t *test) closeTester() {
	if t.tester.host != nil {
		t.tester.stopVouching()
		t.tester.host.Close()
	}
	for _, s := range t.conns {
		if s != nil && s.tap != nil {
			s.tap.Close()
		}
	}
}

// restartDatagrams begins the totals, before a run and again after its warm-up.
func (t *test) restartDatagrams() {
	t.tester.sending, t.tester.receiving = t.tester.host.Drops()
	for _, s := range t.streams() {
		if s.base = s.reading(); !s.sends {
			s.base.received = s.receiver.Restart(int(t.opt.BlockBytes))
			s.base.payload = s.base.received.Bytes
		}
		s.last = s.base
	}
}

// awaitReadyTaken holds back a flood that could keep our go-ahead from ever being
// repaired. The peer's datagrams show that it came, as its acknowledgement does.
func (t *test) awaitReadyTaken(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, phaseTimeout)
	defer cancel()
	since := mono.Now()
	for poll := time.Tick(time.Millisecond); t.control.conn.Stats().SendQueueBytes > 0 && t.tester.pulse.Last() < since; <-poll {
		if ctx.Err() != nil {
			return fmt.Errorf("the %s did not take the go-ahead: %w", t.control.peer, ctx.Err())
		}
	}
	return nil
}

// sendDatagrams sends a stream's share, and then their count.
func (t *test) sendDatagrams(ctx context.Context, s *stream) ending {
	o := t.opt
	plan := datagram.Plan{Bytes: int(o.BlockBytes), PerSecond: float64(o.Rate) / 8 / float64(o.BlockBytes), Slack: testSlack}
	if o.Search {
		plan.Slack = trialSlack
	}
	if plan.Length = o.Omit + max(o.Duration, 0); plan.Length > 0 {
		s.sender.Send(t.stopping, plan)
	}
	if o.Duration <= 0 {
		plan.Length, plan.Count = 0, t.share(s, (o.quota()+o.BlockBytes-1)/o.BlockBytes)
		if plan.Count > 0 && t.stopping.Err() == nil {
			s.sender.Send(t.stopping, plan)
		}
	}
	end := ending{at: time.Now()}
	if _, end.err = s.conn.Write(binary.BigEndian.AppendUint64(nil, uint64(s.sender.Sent().Count))); end.err == nil {
		end.err = s.conn.Flush(ctx)
	}
	return end
}

// receiveDatagrams waits for the sender's count, and then for stragglers.
func (t *test) receiveDatagrams(ctx context.Context, s *stream) ending {
	s.tap.Wake()
	var count [8]byte
	if _, err := io.ReadFull(s.conn, count[:]); err != nil {
		return ending{err: err}
	}
	told := time.Now()
	idle := s.receiver.Finish(ctx, int64(min(binary.BigEndian.Uint64(count[:]), maxBytes)))
	// The wait is no part of the test, and nor is a repair of the count.
	if due := t.origin.Add(t.opt.Omit + t.opt.Duration); t.opt.Duration > 0 && due.Before(told) {
		told = due
	}
	return ending{at: latest(told, time.Now().Add(-idle))}
}

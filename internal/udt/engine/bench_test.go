package engine

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/checksum"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/host"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// lane is a delay line that does a link's work on each byte: a checksummed
// copy into a frame, and a check on the way out. It keeps only the headers of
// data in flight, so that the benchmark's own memory does not grow with the window.
type lane struct {
	queue  buffer.Ring[held]
	frames [256][1472]byte // a ring's worth, reused as a link reuses its frames
	next   uint8
	due    time.Duration
	lost   func() bool
	sum    uint64
}

type held struct {
	at      time.Duration
	size    int
	head    [wire.HeaderBytes]byte
	control []byte
}

func (l *lane) frame() []byte {
	l.next++
	return l.frames[l.next][:]
}

func (l *lane) Send(head, body []byte) bool {
	frame := l.frame()
	l.sum = checksum.Copy(checksum.Copy(0, frame, head), frame[len(head):], body)
	if l.lost() {
		return true
	}
	h := held{at: l.due, size: len(head) + len(body), head: [wire.HeaderBytes]byte(head)}
	if head[0]&0x80 != 0 {
		h.control = append(h.control, body...)
	}
	l.queue.Push(h)
	return true
}

func (l *lane) deliver(now time.Duration, to *Conn, in *Input) {
	for l.queue.Len() > 0 && l.queue.At(0).at <= now {
		h, frame := l.queue.Pop(), l.frame()
		copy(frame[copy(frame, h.head[:]):], h.control)
		in.Data, in.At = frame[:h.size], h.at
		l.sum = checksum.Add(0, in.Data)
		to.Receive(now, in)
	}
}

// BenchmarkPacket measures each end's cost for one full packet at 10 GbE's
// rate: engine, pacer, capacity estimator, checksum, and the copy between the
// connection's buffer and the frame. Write and Read run, but are not timed.
func BenchmarkPacket(b *testing.B) {
	for _, loss := range []float64{0, 0.01} {
		for _, window := range []int{1000, 20_000, 200_000} {
			b.Run(fmt.Sprintf("loss=%g/window=%d", loss, window), func(b *testing.B) { benchmarkPacket(b, window, loss) })
		}
	}
}

func benchmarkPacket(b *testing.B, window int, loss float64) {
	const rate = 812_744
	step, rtt := 64*time.Second/rate, time.Duration(window)*time.Second/rate
	now, r := time.Hour, rand.New(rand.NewPCG(1, 1))
	session := Session{PayloadBytes: 1456, Window: MaxWindow, PeerWindow: MaxWindow, Extended: true, RTT: rtt}
	sender := New(now, Config{Controller: steady{Rate: rate, Eager: true}}, session)
	receiver := New(now, Config{}, session)
	forward, back := &lane{lost: func() bool { return r.Float64() < loss }}, &lane{lost: func() bool { return false }}
	in, application := new(Input), make([]byte, 128<<10)

	var sending, receiving time.Duration
	turn := func() {
		now += step
		forward.due, back.due = now+rtt/2, now+rtt/2
		for sender.Writable() {
			_, _ = sender.Write(application)
		}
		start := time.Now()
		back.deliver(now, sender, in)
		sender.Transmit(now, forward, host.Quota{})
		middle := time.Now()
		forward.deliver(now, receiver, in)
		receiver.Transmit(now, back, host.Quota{})
		sending, receiving = sending+middle.Sub(start), receiving+time.Since(middle)
		for receiver.Readable() {
			_, _ = receiver.Read(application)
		}
	}
	for warm := now + 15*rtt; now < warm; {
		turn()
	}
	sending, receiving = 0, 0
	first, since := sender.traffic.PacketsSent, now
	b.ResetTimer()
	for sender.traffic.PacketsSent-first < uint64(b.N) {
		turn()
	}
	packets := float64(sender.traffic.PacketsSent - first)
	b.ReportMetric(float64(sending)/packets, "send-ns/packet")
	b.ReportMetric(float64(receiving)/packets, "receive-ns/packet")
	b.ReportMetric(packets/(now-since).Seconds()/rate, "of-line-rate")
}

package multipath

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

// link is a bottleneck in virtual time. The pipes that share it take turns.
type link struct {
	mu             sync.Mutex
	bytesPerSecond float64 // zero delivers nothing
	free           time.Time
}

func (l *link) setRate(bytesPerSecond float64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.bytesPerSecond = bytesPerSecond
}

// reserve returns when so many bytes will have passed, unless the link is cut.
func (l *link) reserve(bytes int) (time.Time, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.bytesPerSecond == 0 {
		return time.Time{}, false
	}
	if now := time.Now(); l.free.Before(now) {
		l.free = now
	}
	l.free = l.free.Add(time.Duration(float64(bytes) / l.bytesPerSecond * float64(time.Second)))
	return l.free, true
}

const packetBytes = 16 << 10

type packet struct {
	data    []byte
	arrival time.Time
}

// pipe is one direction of a reliable connection with a window.
type pipe struct {
	ctx            context.Context
	links          []*link
	delay          time.Duration
	window         int64
	queue, flight  chan packet
	arrived        chan []byte
	rest           []byte
	written, acked atomic.Int64
	// released have been read, and the sender has heard so.
	released atomic.Int64
	room     signal
}

func newPipe(ctx context.Context, delay time.Duration, window int64, links ...*link) *pipe {
	const sendQueuePackets, enoughPackets = 8, 1 << 14
	p := &pipe{
		ctx: ctx, links: links, delay: delay, window: window, room: newSignal(),
		queue: make(chan packet, sendQueuePackets), flight: make(chan packet, enoughPackets), arrived: make(chan []byte, enoughPackets),
	}
	go p.transmit()
	go p.deliver()
	return p
}

func receive[T any](ctx context.Context, from <-chan T) (v T, ok bool) {
	select {
	case v = <-from:
		return v, true
	case <-ctx.Done():
		return v, false
	}
}

func (p *pipe) sleepUntil(t time.Time) bool {
	_, ok := receive(p.ctx, time.After(time.Until(t)))
	return ok
}

func (p *pipe) transmit() {
	const retransmissionTimeout = 200 * time.Millisecond
	for sent := int64(0); ; {
		next, alive := receive(p.ctx, p.queue)
		for alive && sent-p.released.Load() >= p.window {
			_, alive = receive(p.ctx, p.room)
		}
		var last time.Time
		for _, l := range p.links {
			passed, up := l.reserve(len(next.data))
			for !up && p.sleepUntil(time.Now().Add(retransmissionTimeout)) {
				passed, up = l.reserve(len(next.data))
			}
			if passed.After(last) {
				last = passed
			}
		}
		if !alive || !p.sleepUntil(last) {
			return
		}
		sent += int64(len(next.data))
		p.flight <- packet{next.data, time.Now().Add(p.delay)}
	}
}

func (p *pipe) deliver() {
	for {
		next, alive := receive(p.ctx, p.flight)
		if !alive || !p.sleepUntil(next.arrival) {
			return
		}
		p.acked.Add(int64(len(next.data)))
		p.arrived <- next.data
	}
}

var errBroken = errors.New("the pipe is broken")

func (p *pipe) Write(data []byte) (int, error) {
	for n := 0; n < len(data); n += packetBytes {
		part := append([]byte(nil), data[n:min(n+packetBytes, len(data))]...)
		select {
		case p.queue <- packet{data: part}:
			p.written.Add(int64(len(part)))
		case <-p.ctx.Done():
			return n, errBroken
		}
	}
	return len(data), nil
}

func (p *pipe) Read(to []byte) (int, error) {
	if len(p.rest) == 0 {
		data, alive := receive(p.ctx, p.arrived)
		if !alive {
			return 0, errBroken
		}
		p.rest = data
		time.AfterFunc(p.delay, func() {
			p.released.Add(int64(len(data)))
			p.room.raise()
		})
	}
	n := copy(to, p.rest)
	p.rest = p.rest[n:]
	return n, nil
}

// fakeUDP is one end of two pipes.
type fakeUDP struct {
	io.Reader
	out   *pipe
	abort context.CancelFunc
}

func (u fakeUDP) WriteBuffers(buffers ...[]byte) error {
	for _, b := range buffers {
		if _, err := u.out.Write(b); err != nil {
			return err
		}
	}
	return nil
}

func (u fakeUDP) Progress() Progress {
	return Progress{Written: u.out.written.Load(), Acked: u.out.acked.Load()}
}

func (u fakeUDP) Abort() { u.abort() }

// network joins two ends. Each array is indexed by the sending end.
type network struct {
	ctx   context.Context
	delay time.Duration
	ends  [2]*Conn
	// wire is shared by both paths. udp and ssh are each path's own limit, such as a policer.
	wire, udp, ssh [2]link
	sshPipes       [2]*pipe
	breakUDP       context.CancelFunc
}

// unlimited is a rate that holds nothing up.
const unlimited = 1e12

func newNetwork(ctx context.Context, bytesPerSecond float64, rtt time.Duration, cfg Config) *network {
	n := &network{ctx: ctx, delay: rtt / 2}
	for i := range n.ends {
		n.wire[i].setRate(bytesPerSecond)
		n.udp[i].setRate(unlimited)
		n.ssh[i].setRate(unlimited)
		n.sshPipes[i] = newPipe(ctx, n.delay, openSSHWindowBytes, &n.ssh[i], &n.wire[i])
	}
	for i := range n.ends {
		cfg.SSHOut, cfg.SSHIn = n.sshPipes[i], n.sshPipes[1-i]
		n.ends[i] = Start(ctx, cfg)
	}
	return n
}

func (n *network) connectUDP() {
	const windowBytes = 32 << 20
	ctx, abort := context.WithCancel(n.ctx)
	n.breakUDP = abort
	var pipes [2]*pipe
	for i := range pipes {
		pipes[i] = newPipe(ctx, n.delay, windowBytes, &n.udp[i], &n.wire[i])
	}
	for i, end := range n.ends {
		end.Attach(fakeUDP{pipes[1-i], pipes[i], abort})
	}
}

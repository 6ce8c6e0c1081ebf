package netlab

import (
	"math"
	"math/rand/v2"
	"time"
)

const (
	never = time.Duration(math.MaxInt64)
	// maxHeldBytes bounds a lane's memory: 2 Gbit/s for a second.
	maxHeldBytes     = 256 << 20
	maxReservedBytes = 16 << 20
)

// lane is one direction of the wire. It takes frames and gives them back when
// they are due, and touches no socket or clock.
type lane struct {
	cfg   WireConfig
	link  bottleneck
	rng   *rand.Rand
	stats LaneStats

	// Frames propagate in onTime or heldBack, wait for the interrupt in nic,
	// and are then ready.
	onTime, heldBack, ready fifo
	nic                     coalescer

	spare                 [][]byte
	frameBytes, heldBytes int
}

func newLane(cfg WireConfig, stream uint64, frameBytes int) *lane {
	// Cross traffic has its own generator, so which packets are lost does not
	// depend on when they arrive.
	l := &lane{
		cfg:        cfg,
		rng:        rand.New(rand.NewPCG(cfg.Seed, 2*stream)),
		link:       bottleneck{rng: rand.New(rand.NewPCG(cfg.Seed, 2*stream+1))},
		frameBytes: frameBytes,
	}
	// Memory for a full path is taken now, since a garbage collection during a
	// sender's start would stall the wire and mislead its controller.
	full := cfg.BitsPerSecond / 8 * (cfg.RTT/2 + cfg.Queue).Seconds()
	for float64(l.heldBytes) < min(full, maxReservedBytes) {
		l.grow()
	}
	return l
}

// enter takes a copy of an Ethernet frame that reached the wire at the given time.
func (l *lane) enter(at time.Duration, frame []byte) {
	if isNeighbourly(frame) {
		if !l.cfg.Outage {
			l.hold(&l.ready, at, frame)
		}
		return
	}
	ipBytes := len(frame) - ethernetBytes
	l.stats.Entered++
	l.stats.EnteredBytes += uint64(ipBytes)
	if l.cfg.Outage || l.cfg.BlackHoleAbove > 0 && ipBytes > l.cfg.BlackHoleAbove {
		l.stats.Blocked++
		return
	}
	wait, leaves, ok := l.link.admit(&l.cfg, at, ipBytes)
	if !ok {
		l.stats.QueueDrops++
		return
	}
	l.stats.Queued += wait
	if l.chance(l.cfg.Loss) {
		l.stats.Lost++
		return
	}
	if l.cfg.MarkAbove > 0 && wait > l.cfg.MarkAbove && markCongestion(frame) {
		l.stats.Marked++
	}
	due := leaves + l.cfg.RTT/2
	if l.chance(l.cfg.Reorder) {
		l.stats.Reordered++
		l.hold(&l.heldBack, due+l.cfg.ReorderDelay, frame)
		return
	}
	l.hold(&l.onTime, due, frame)
}

func (l *lane) chance(p float64) bool { return p > 0 && l.rng.Float64() < p }

func (l *lane) hold(q *fifo, due time.Duration, frame []byte) {
	if len(l.spare) == 0 && !l.grow() {
		l.stats.Overruns++
		return
	}
	buf := l.spare[len(l.spare)-1]
	l.spare = l.spare[:len(l.spare)-1]
	q.push(packet{due, append(buf[:0], frame...)})
}

func (l *lane) grow() bool {
	const frames = 64
	if l.heldBytes >= maxHeldBytes {
		return false
	}
	slab := make([]byte, frames*l.frameBytes)
	l.heldBytes += len(slab)
	for ; len(slab) > 0; slab = slab[l.frameBytes:] {
		l.spare = append(l.spare, slab[:0:l.frameBytes])
	}
	return true
}

// nextDue returns when leave may next have a frame.
func (l *lane) nextDue() time.Duration {
	return min(l.ready.due(), l.onTime.due(), l.heldBack.due(), l.nic.due())
}

// leave returns the next frame that is due, or nil. The frame is valid until
// the next enter.
func (l *lane) leave(now time.Duration) []byte {
	if l.ready.empty() {
		if l.land(now); l.ready.empty() {
			return nil
		}
	}
	p := l.ready.pop()
	l.spare = append(l.spare, p.frame)
	if !isNeighbourly(p.frame) {
		l.stats.countDelivery(len(p.frame)-ethernetBytes, max(now-p.due, 0))
	}
	return p.frame
}

// land hands the NIC the frames that have reached it.
func (l *lane) land(now time.Duration) {
	for {
		q := &l.onTime
		if l.heldBack.due() < q.due() {
			q = &l.heldBack
		}
		if q.due() > now {
			l.nic.expire(now, &l.ready)
			return
		}
		l.nic.add(l.cfg.Coalescing, q.pop(), &l.ready)
	}
}

func (s *LaneStats) countDelivery(ipBytes int, lateness time.Duration) {
	s.Delivered++
	s.DeliveredBytes += uint64(ipBytes)
	s.Lateness += lateness
	s.MaxLateness = max(s.MaxLateness, lateness)
	if lateness > LateAfter {
		s.Late++
	}
}

// coalescer holds packets until the NIC would interrupt.
type coalescer struct {
	batch    fifo
	deadline time.Duration // of the open batch
	hold     time.Duration // the last batch's
	last     time.Duration // when the last packet came
}

func (c *coalescer) due() time.Duration {
	if c.batch.empty() {
		return never
	}
	return c.deadline
}

func (c *coalescer) add(cfg Coalescing, p packet, out *fifo) {
	c.expire(p.due, out)
	if c.batch.empty() {
		c.hold = c.nextHold(cfg, p.due-c.last)
		c.deadline = p.due + c.hold
	}
	c.last = p.due
	c.batch.push(p)
	if cfg.Frames > 0 && c.batch.len() >= cfg.Frames {
		c.deadline = p.due
	}
}

func (c *coalescer) nextHold(cfg Coalescing, gap time.Duration) time.Duration {
	limit := cfg.maxHold()
	if !cfg.Adaptive {
		return limit
	}
	hold := c.hold / 2
	if gap < limit {
		hold = c.hold * 2
	}
	return min(max(hold, limit/16), limit)
}

func (c *coalescer) expire(now time.Duration, out *fifo) {
	for c.due() <= now {
		out.push(packet{c.deadline, c.batch.pop().frame})
	}
}

type packet struct {
	due   time.Duration
	frame []byte
}

// fifo is a queue that grows as needed.
type fifo struct {
	items      []packet // a power of two
	head, tail uint
}

func (q *fifo) len() int    { return int(q.tail - q.head) }
func (q *fifo) empty() bool { return q.head == q.tail }

func (q *fifo) at(i uint) *packet { return &q.items[i&uint(len(q.items)-1)] }

func (q *fifo) due() time.Duration {
	if q.empty() {
		return never
	}
	return q.at(q.head).due
}

func (q *fifo) push(p packet) {
	if q.len() == len(q.items) {
		grown := fifo{items: make([]packet, max(64, 2*len(q.items)))}
		for !q.empty() {
			grown.push(q.pop())
		}
		*q = grown
	}
	*q.at(q.tail) = p
	q.tail++
}

func (q *fifo) pop() packet {
	q.head++
	return *q.at(q.head - 1)
}

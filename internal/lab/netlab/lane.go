package netlab

import (
	"math/rand/v2"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

const (
	never = netpath.Never
	// maxHeldBytes bounds a lane's memory: 2 Gbit/s for a second.
	maxHeldBytes     = 256 << 20
	maxReservedBytes = 32 << 20
)

// lane is one direction of the wire. It takes frames and gives them back when
// they are due, and touches no socket or clock.
type lane struct {
	cfg   WireConfig
	path  *netpath.Lane
	cross crossTraffic
	stats LaneStats
	// twins draws the duplicates. newest is the highest number delivered.
	twins  *rand.Rand
	newest uint64

	// Frames propagate in line, wait for the interrupt in nic, and are then ready.
	line  netpath.Line[packet]
	nic   coalescer
	ready fifo

	spare                 [][]byte
	frameBytes, heldBytes int
}

// newLane makes the forward lane for way 0, and the reverse one for way 1.
func newLane(cfg WireConfig, way int, frameBytes int) *lane {
	seed := 2*cfg.Seed + uint64(way)
	l := &lane{path: netpath.NewLane(netpath.Link{}, seed), frameBytes: frameBytes}
	l.cross.random = rand.New(rand.NewPCG(seed, 1))
	l.twins = rand.New(rand.NewPCG(seed, 2))
	l.configure(cfg, way)
	// Memory for a full path is taken now, since a garbage collection during a
	// sender's start would stall the wire and mislead its controller.
	k := &l.path.Link
	full := k.BitsPerSecond/8*(k.Delay+k.QueueTime).Seconds() + float64(k.QueueBytes)
	for float64(l.heldBytes) < min(full, maxReservedBytes) {
		l.grow()
	}
	return l
}

func (l *lane) configure(cfg WireConfig, way int) {
	l.cfg, l.path.Link = cfg, cfg.path().Out
	if way == 1 {
		l.cfg.CrossLoad, l.cfg.Duplicate, l.cfg.Coalescing, l.path.Link = 0, 0, Coalescing{}, cfg.path().Back
	}
}

// enter takes a copy of an Ethernet frame that reached the wire at the given
// time. The path's own time starts at origin.
func (l *lane) enter(at, origin time.Duration, frame []byte) {
	if isNeighbourly(frame) {
		if !l.cfg.Outage && l.hasRoom() {
			l.ready.Push(packet{due: at, frame: l.keep(frame)})
		}
		return
	}
	ipBytes, now := len(frame)-ethernetBytes, max(at-origin, 0)
	l.cross.offer(&l.cfg, l.path, now)
	fate := l.path.Pass(now, ipBytes, isECNCapable(frame))
	var number uint64
	if l.cfg.Counted == nil || l.cfg.Counted(udpPayload(frame)) {
		l.stats.count(ipBytes, fate)
		number = l.stats.Entered
	}
	if fate.Outcome != netpath.Delivered || !l.hasRoom() {
		return
	}
	if fate.Marked {
		markCongestion(frame)
	}
	twice := l.cfg.Duplicate > 0 && l.twins.Float64() < l.cfg.Duplicate
	l.line.Put(packet{frame: l.keep(frame), number: number, twice: twice}, origin+fate.Due, fate.SwapBack)
}

// hasRoom counts an overrun if there is none.
func (l *lane) hasRoom() bool {
	if len(l.spare) == 0 && !l.grow() {
		l.stats.Overruns++
		return false
	}
	return true
}

func (l *lane) keep(frame []byte) []byte {
	buf := l.spare[len(l.spare)-1]
	l.spare = l.spare[:len(l.spare)-1]
	return append(buf[:0], frame...)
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
	return min(l.ready.due(), l.line.Due(), l.nic.due())
}

// leave returns the next frame that is due, or nil. The frame is valid until
// the next enter.
func (l *lane) leave(now time.Duration) []byte {
	if l.ready.empty() {
		if l.land(now); l.ready.empty() {
			return nil
		}
	}
	p := *l.ready.At(0)
	if p.twice {
		l.ready.At(0).twice = false
	} else {
		l.spare = append(l.spare, l.ready.Pop().frame)
	}
	if p.number == 0 {
		return p.frame
	}
	l.stats.countDelivery(len(p.frame)-ethernetBytes, max(now-p.due, 0))
	if p.twice {
		l.stats.Duplicated++
	} else if p.number < l.newest {
		l.stats.Overtaken++
	}
	l.newest = max(l.newest, p.number)
	return p.frame
}

// land hands the NIC the frames that have reached it.
func (l *lane) land(now time.Duration) {
	for due := l.line.Due(); due <= now; due = l.line.Due() {
		l.nic.add(l.cfg.Coalescing, l.line.Pop().dueAt(due), &l.ready)
	}
	l.nic.expire(now, &l.ready)
}

func (s *LaneStats) count(ipBytes int, fate netpath.Fate) {
	s.Entered++
	s.EnteredBytes += uint64(ipBytes)
	s.Queued += fate.Wait
	switch fate.Outcome {
	case netpath.Blocked:
		s.Blocked++
	case netpath.Dropped:
		s.QueueDrops++
	case netpath.Lost:
		s.Lost++
	case netpath.Delivered:
		if fate.Marked {
			s.Marked++
		}
		if fate.Late || fate.SwapBack > 0 {
			s.Reordered++
		}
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
	c.batch.Push(p)
	if cfg.Frames > 0 && c.batch.Len() >= cfg.Frames {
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
		out.Push(c.batch.Pop().dueAt(c.deadline))
	}
}

type packet struct {
	due   time.Duration
	frame []byte
	// number is its place among the counted packets that entered, from 1, or else 0.
	number uint64
	twice  bool
}

func (p packet) dueAt(t time.Duration) packet {
	p.due = t
	return p
}

// fifo is a queue of frames in order of time.
type fifo struct{ buffer.Ring[packet] }

func (q *fifo) empty() bool { return q.Len() == 0 }

func (q *fifo) due() time.Duration {
	if q.empty() {
		return never
	}
	return q.At(0).due
}

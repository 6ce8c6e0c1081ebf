package multipath

import (
	"math"
	"time"
)

const (
	// A sample lasts for minSampleTime and sampleRTTs round trips at least. One
	// of less than minSampleBytes goes on until slowSampleTime, since a few frames
	// more or less would decide it.
	minSampleTime  = 100 * time.Millisecond
	sampleRTTs     = 6
	minSampleBytes = 256 << 10
	slowSampleTime = 500 * time.Millisecond

	// policerLoss is a share of lost packets that a full queue seldom causes.
	policerLoss = 0.05

	// openSSHWindowBytes is the most that OpenSSH delivers in one round trip.
	openSSHWindowBytes = 2 << 20
)

// counters are the sender's totals at one time.
type counters struct {
	at             time.Time
	udp            *udpPath
	written, acked [paths]int64
	udpLost        int64
	blocked        time.Duration
}

func (c *Conn) counters() counters {
	c.mu.Lock()
	n := counters{at: time.Now(), udp: c.udp, blocked: c.out.blocked}
	n.written[pathSSH], n.acked[pathSSH] = c.out.sshWritten, c.out.peer.OverSSH
	c.mu.Unlock()
	if n.udp != nil {
		p := n.udp.Progress()
		n.written[pathUDP], n.acked[pathUDP] = p.Written, p.Acked
		n.udpLost = p.Lost
	}
	return n
}

// monitor gives the selector samples for as long as there is data to deliver.
func (c *Conn) monitor() {
	for {
		c.mu.Lock()
		for c.out.peer.Received == c.out.buffer.end && !c.out.selector.racing() {
			if c.await(c.ctx, c.wakeMonitor) != nil {
				c.mu.Unlock()
				return
			}
		}
		c.ping()
		step := max(minSampleTime, sampleRTTs*c.out.minRTT)
		c.mu.Unlock()

		from := c.counters()
		to := from
		for to.udp == from.udp && to.at.Sub(from.at) < slowSampleTime && to.totalAcked()-from.totalAcked() < minSampleBytes {
			if !c.sleep(step) {
				return
			}
			to = c.counters()
		}
		c.onSample(from, to)
	}
}

func (n counters) totalAcked() int64 { return n.acked[pathUDP] + n.acked[pathSSH] }

func (c *Conn) onSample(from, to counters) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := &c.out
	s.sshWindowBase = from.acked[pathSSH]
	if c.udp == nil || from.udp != c.udp {
		return
	}
	c.udp.frameBytes = frameBytes(to.acked[pathUDP] - from.acked[pathUDP])
	if c.cfg.UDPOnly {
		return
	}
	m := sample{duration: to.at.Sub(from.at), sshLimit: math.Inf(1)}
	m.slow = to.totalAcked()-from.totalAcked() < minSampleBytes
	for p := range paths {
		m.rate[p] = float64(to.acked[p]-from.acked[p]) / m.duration.Seconds()
	}
	m.lossy = float64(to.udpLost-from.udpLost) > policerLoss*float64(to.acked[pathUDP]-from.acked[pathUDP])
	active := s.selector.active
	backlog := to.acked[active] < from.written[active] || 2*(to.blocked-from.blocked) > m.duration
	readerKeepsUp := s.peer.Received-s.peer.Read < udpQueueBytes/2
	m.pathLimited = backlog && readerKeepsUp
	if s.minRTT > 0 {
		m.sshLimit = openSSHWindowBytes / s.minRTT.Seconds()
	}
	if c.cfg.BitsPerSecond > 0 {
		m.sshLimit = min(m.sshLimit, c.cfg.BitsPerSecond/8)
	}
	s.selector.observe(m)
	c.wakeSenders()
	c.wakeWriter.raise()
}

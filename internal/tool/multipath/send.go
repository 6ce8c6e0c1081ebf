package multipath

import (
	"bufio"
	"context"
	"fmt"
	"time"
)

const (
	// maxUnackedBytes bounds the send buffer. It is 10 Gbit/s for 200 ms.
	maxUnackedBytes = 256 << 20
	// maxUnsentBytes is how far Write may be ahead of the paths.
	maxUnsentBytes = 2 * blockBytes
	// initialBytes may take ssh before Open. That lets a protocol say hello while
	// UDP is set up, and fits TCP's initial window.
	initialBytes = 12 << 10
	// sshCreditBytes is how far data on ssh may be ahead of the peer's reader.
	sshCreditBytes = 8 << 20
	// minSSHWindowBytes may be in flight on ssh, besides what it has lately
	// delivered. More would only queue, ahead of acknowledgements.
	minSSHWindowBytes = 32 << 10
	// A frame counts once it is whole, and cannot be taken back once begun. So it
	// is a small part of what the path delivers in a sample, but not tiny.
	framesPerSample = 16
	minFrameBytes   = 8 << 10
	// firstUDPFrameBytes holds until there is a sample.
	firstUDPFrameBytes = 64 << 10
	// pacingQuantum is the time that one frame takes under a rate cap, and the
	// most by which a late wake-up is made up for.
	pacingQuantum = 20 * time.Millisecond
)

// sender is the state of our stream.
type sender struct {
	buffer   sendBuffer
	selector selector
	// next is the offset at which each path goes on, unless more has been acknowledged.
	next [paths]int64
	// peer is the latest acknowledgement.
	peer ack
	open bool

	// sshWritten counts the data that was given to ssh. sshWindowBase is
	// peer.OverSSH as it was between one and two samples ago.
	sshWritten, sshWindowBase int64
	// sshDue is when the rate cap next allows data.
	sshDue time.Time
	// minRTT is that of ssh. It is zero until measured.
	minRTT time.Duration
	// blocked is the time that Write has spent waiting, up to its latest wake-up.
	blocked time.Duration
}

// Write adds p to the stream. It waits while the paths are behind.
func (c *Conn) Write(p []byte) (n int, _ error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for n < len(p) {
		if c.out.hasRoom() {
			n += c.out.buffer.append(p[n:])
			c.wakeSenders()
			c.wakeMonitor.raise()
			continue
		}
		began := time.Now()
		if err := c.await(c.ctx, c.wakeWriter); err != nil {
			return n, err
		}
		c.out.blocked += time.Since(began)
	}
	return n, context.Cause(c.ctx)
}

func (s *sender) hasRoom() bool {
	sent := s.peer.Received
	for p := range paths {
		if s.selector.uses(p) {
			sent = max(sent, s.next[p])
		}
	}
	return s.buffer.end-sent < maxUnsentBytes && s.buffer.end-s.peer.Received < maxUnackedBytes
}

func (c *Conn) wakeSenders() {
	if c.out.selector.uses(pathSSH) {
		c.wakeSSH.raise()
	}
	if c.out.selector.uses(pathUDP) {
		c.udp.wakeSend.raise()
	}
}

func frameBytes(sampleBytes int64) int64 { return max(sampleBytes/framesPerSample, minFrameBytes) }

// take returns the next segment for a path, if it has one before the offset
// end, of at most limit bytes.
func (c *Conn) take(p path, end, limit int64) (segment, bool) {
	s := &c.out
	from := max(s.next[p], s.peer.Received)
	limit = min(limit, end-from, s.buffer.end-from)
	if limit <= 0 || !s.selector.uses(p) {
		return segment{}, false
	}
	seg := s.buffer.borrow(from, limit)
	s.next[p] = from + int64(len(seg.data))
	c.wakeWriter.raise()
	return seg, true
}

func (c *Conn) sendUDP(u *udpPath) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for scratch := make([]byte, 0, headerBytes); c.udp == u; {
		var err error
		seg, ok := c.take(pathUDP, c.out.buffer.end, u.frameBytes)
		if ok {
			c.mu.Unlock()
			err = u.WriteBuffers(seg.header().append(scratch), seg.data)
			c.mu.Lock()
			seg.block.writers--
		} else {
			err = c.await(u.ctx, u.wakeSend)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// sendSSH is the only writer of ssh's channel.
func (c *Conn) sendSSH() error {
	w := bufio.NewWriter(c.cfg.SSHOut)
	timer := time.AfterFunc(0, c.wakeSSH.raise)
	defer timer.Stop()
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		now := time.Now()
		frames := c.takeControlFrames(now)
		seg, hasData := c.takeSSH(now)
		if hasData {
			frames = seg.header().append(frames)
		}
		if len(frames) == 0 {
			if due, ok := c.nextSSHEvent(now); ok {
				timer.Reset(due.Sub(now))
			}
			if err := c.await(c.ctx, c.wakeSSH); err != nil {
				return err
			}
			continue
		}
		c.mu.Unlock()
		_, _ = w.Write(frames) // Flush has the error
		_, _ = w.Write(seg.data)
		err := w.Flush()
		c.mu.Lock()
		if hasData {
			seg.block.writers--
		}
		if err != nil {
			return err
		}
	}
}

func (c *Conn) takeControlFrames(now time.Time) []byte {
	frames := c.pending
	c.pending = nil
	if c.pongDue {
		c.pongDue, frames = false, header{kind: kindPong}.append(frames)
	}
	if c.in.changed() && !now.Before(c.in.ackDue()) {
		frames = c.in.acknowledge(now).append(frames)
	}
	return frames
}

func (c *Conn) takeSSH(now time.Time) (segment, bool) {
	s := &c.out
	if c.cfg.UDPOnly || now.Before(s.sshDue) {
		return segment{}, false
	}
	end := int64(initialBytes)
	if s.open {
		end = s.peer.Read + sshCreditBytes
	}
	window := minSSHWindowBytes + s.peer.OverSSH - s.sshWindowBase
	if s.sshWritten-s.peer.OverSSH >= window {
		return segment{}, false
	}
	limit, bytesPerSecond := frameBytes(window), c.cfg.BitsPerSecond/8
	if bytesPerSecond > 0 {
		limit = min(limit, 1+int64(bytesPerSecond*pacingQuantum.Seconds()))
	}
	seg, ok := c.take(pathSSH, end, limit)
	s.sshWritten += int64(len(seg.data))
	if ok && bytesPerSecond > 0 {
		if earliest := now.Add(-pacingQuantum); s.sshDue.Before(earliest) {
			s.sshDue = earliest
		}
		s.sshDue = s.sshDue.Add(time.Duration(float64(len(seg.data)) / bytesPerSecond * float64(time.Second)))
	}
	return seg, ok
}

// nextSSHEvent returns when time alone will give sendSSH something to do.
func (c *Conn) nextSSHEvent(now time.Time) (time.Time, bool) {
	paced := c.out.sshDue.After(now)
	if c.in.changed() && (!paced || c.in.ackDue().Before(c.out.sshDue)) {
		return c.in.ackDue(), true
	}
	return c.out.sshDue, paced
}

func (c *Conn) onAck(a ack) error {
	s := &c.out
	if a.Received < s.peer.Received || a.Received > s.buffer.end || a.Read < s.peer.Read || a.Read > a.Received ||
		a.OverSSH < s.peer.OverSSH || a.OverSSH > s.sshWritten {
		return fmt.Errorf("%w: the acknowledgement %+v does not fit what was sent", ErrFrame, a)
	}
	s.peer = a
	s.buffer.discard(a.Received)
	c.wakeSenders()
	c.wakeWriter.raise()
	return nil
}

package multipath

import (
	"fmt"
	"io"
	"time"
)

const (
	// udpQueueBytes may await Read before UDP is no longer read. Its transport
	// then holds the sender back.
	udpQueueBytes = 1 << 20
	// The least time between acknowledgements. For UDP they only free memory,
	// whereas for ssh they open the window.
	udpAckInterval = 50 * time.Millisecond
	sshAckInterval = 2 * time.Millisecond
)

// receiver is the state of the peer's stream.
type receiver struct {
	ack
	queue []body
	// acked was sent at ackedAt.
	acked   ack
	ackedAt time.Time
	// lastPath brought the latest data frame.
	lastPath path
}

func (r *receiver) changed() bool { return r.ack != r.acked }

func (r *receiver) ackDue() time.Time {
	if r.lastPath == pathSSH || r.OverSSH != r.acked.OverSSH {
		return r.ackedAt.Add(sshAckInterval)
	}
	return r.ackedAt.Add(udpAckInterval)
}

func (r *receiver) acknowledge(now time.Time) ack {
	r.acked, r.ackedAt = r.ack, now
	return r.ack
}

// Read reads the peer's stream. It has no end of its own: the error is the Conn's.
func (c *Conn) Read(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := &c.in
	for len(r.queue) == 0 {
		if err := c.await(c.ctx, c.wakeReader); err != nil && len(r.queue) == 0 {
			return 0, err
		}
	}
	if !r.changed() {
		c.wakeSSH.raise()
	}
	first := &r.queue[0]
	n := copy(p, first.data)
	first.data = first.data[n:]
	r.Read += int64(n)
	if len(first.data) == 0 {
		first.free()
		*first, r.queue = body{}, r.queue[1:]
	}
	if c.udp != nil && r.Received-r.Read < udpQueueBytes {
		c.udp.wakeIntake.raise()
	}
	return n, nil
}

func readFrame(r io.Reader, scratch *[headerBytes]byte) (header, body, error) {
	h, err := readHeader(r, scratch)
	if err != nil {
		return h, body{}, err
	}
	b := newBody(h.bytes)
	_, err = io.ReadFull(r, b.data)
	return h, b, err
}

func (c *Conn) receiveUDP(u *udpPath) error {
	for scratch := new([headerBytes]byte); ; {
		h, b, err := readFrame(u, scratch)
		if err != nil {
			return err
		}
		if h.kind != kindData {
			return fmt.Errorf("%w: kind %d over UDP", ErrFrame, h.kind)
		}
		c.mu.Lock()
		c.heard = true
		err = c.onData(pathUDP, h.offset, b)
		for err == nil && c.in.Received-c.in.Read >= udpQueueBytes {
			err = c.await(u.ctx, u.wakeIntake)
		}
		c.mu.Unlock()
		if err != nil {
			return err
		}
	}
}

func (c *Conn) receiveSSH() error {
	for scratch := new([headerBytes]byte); ; {
		h, b, err := readFrame(c.cfg.SSHIn, scratch)
		switch {
		case err != nil:
		case h.kind == kindControl:
			_, err = c.controlPipe.Write(b.data)
		default:
			err = c.onSSHFrame(h, b)
		}
		if err != nil {
			return err
		}
	}
}

func (c *Conn) onSSHFrame(h header, b body) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.heard = true
	switch h.kind {
	case kindData:
		if h.offset > c.in.Read+sshCreditBytes-int64(h.bytes) {
			return fmt.Errorf("%w: data beyond the credit", ErrFrame)
		}
		return c.onData(pathSSH, h.offset, b)
	case kindAck:
		a, err := parseAck(b.data)
		if err != nil {
			return err
		}
		return c.onAck(a)
	case kindPing:
		c.pongDue = true
		c.wakeSSH.raise()
	case kindPong:
		if rtt := time.Since(c.pingSent); !c.pingSent.IsZero() && (c.out.minRTT == 0 || rtt < c.out.minRTT) {
			c.out.minRTT = rtt
		}
		c.pingSent = time.Time{}
	case kindOpen:
		c.out.open = true
		c.wakeSSH.raise()
	case kindDial:
		c.dialRequested.raise()
	}
	return nil
}

// onData queues the part of a frame that is new.
func (c *Conn) onData(p path, offset int64, b body) error {
	r := &c.in
	if offset > r.Received {
		return fmt.Errorf("%w: data at %d, but the stream has %d bytes", ErrFrame, offset, r.Received)
	}
	if !r.changed() || p == pathSSH {
		c.wakeSSH.raise()
	}
	r.lastPath = p
	bytes := int64(len(b.data))
	fresh := max(offset+bytes-r.Received, 0)
	if p == pathSSH {
		r.OverSSH += bytes
		r.FirstOverSSH += fresh
	}
	if fresh == 0 {
		b.free()
		return nil
	}
	b.data = b.data[bytes-fresh:]
	r.queue = append(r.queue, b)
	r.Received += fresh
	c.wakeReader.raise()
	return nil
}

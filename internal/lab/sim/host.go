package sim

import (
	"errors"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	policy "github.com/xdpudt/xdpudt/internal/udt/host"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// ringPackets is the length of a NIC's transmit ring.
	ringPackets = 256
	// maxIdleCalls to Transmit at one instant that send nothing are a livelock.
	maxIdleCalls = 1000
)

var errLivelock = errors.New("the engine keeps asking to be woken but sends nothing")

// host drives one end of a flow, as the event loop does a live connection.
type host struct {
	flow  *flow
	conn  *engine.Conn // nil before the flow starts and after it stops
	serve func()       // the application
	enter func(*packet)
	timer timer
	late  time.Duration // how late the timer is this time
	ahead time.Duration // of the network's clock
	stall *netpath.Lane // nil if it never stalls

	nic          *line // nil if the rate is unlimited
	nicNsPerByte float64
	nicFreeNanos float64
	refused      bool // the NIC's ring was full

	sent   bool
	packet packet
	input  engine.Input
}

// now is the time on the host's own clock.
func (h *host) now() time.Duration { return h.flow.network.now + h.ahead }

func (h *host) receive(p *packet) {
	n := h.flow.network
	if h.conn != nil {
		h.input = engine.Input{Data: n.spill.datagram(p), At: h.now(), CE: p.ce}
		h.conn.Receive(h.now(), &h.input)
	}
	n.spill.release(p)
}

// wake runs the engine if it has work, and sets the timer for when it next has.
func (h *host) wake() { h.flow.network.advance(&h.timer, h.run()) }

func (h *host) fire() time.Duration {
	if f := h.flow; f.Jitter > 0 {
		h.late = time.Duration(f.random.Int64N(int64(f.Jitter)))
	}
	return h.run()
}

func (h *host) run() time.Duration {
	if h.conn == nil {
		return never
	}
	if at := h.flow.network.now; h.stall != nil && h.stall.Awake(at) > at {
		return h.stall.Awake(at)
	}
	now := h.now()
	for idle := 0; idle < maxIdleCalls; idle++ {
		if at := h.conn.NextWake(); at > now {
			if at > never-h.late-1 {
				return never
			}
			return at - h.ahead + h.late
		}
		h.sent, h.refused = false, false
		h.serve()
		h.conn.Transmit(now, h, policy.Quota{})
		if h.refused {
			return time.Duration(h.nicFreeNanos - h.ringNanos()/2)
		}
		if h.sent {
			idle = 0
		}
	}
	h.flow.fail(errLivelock)
	return never
}

func (h *host) ringNanos() float64 { return ringPackets * float64(h.flow.PacketBytes) * h.nicNsPerByte }

// Send makes host an engine.Output.
func (h *host) Send(head, body []byte) bool {
	n, p := h.flow.network, &h.packet
	if header, _, _ := wire.Parse(head); !header.IsData() {
		*p = packet{slot: n.spill.put(head, body), pathBytes: uint16(headerBytes + len(head) + len(body))}
	} else if h.nic != nil && h.nicFreeNanos-float64(n.now) > h.ringNanos() {
		h.refused = true
		return false
	} else {
		// A short packet stands for one that is short by the same share.
		pathBytes := engine.MSSOverhead + (h.flow.PacketBytes-engine.MSSOverhead)*len(body)/payloadBytes
		*p = packet{pathBytes: uint16(pathBytes), inlineBytes: uint8(len(head) + len(body)), ect: h.conn.ECN()}
		copy(p.inline[copy(p.inline[:], head):], body)
	}
	h.sent = true
	if h.nic == nil {
		h.enter(p)
		return true
	}
	h.nicFreeNanos = max(h.nicFreeNanos, float64(n.now)) + float64(p.pathBytes)*h.nicNsPerByte
	h.nic.put(p, time.Duration(h.nicFreeNanos), 0)
	return true
}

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

// endpoint is one end of a flow, which its host runs as a loop does a live connection.
type endpoint struct {
	host, peer *host
	sender     policy.Sender
	calls      int64 // of Transmit
	flow       *flow
	conn       *engine.Conn // nil before the flow starts and after it stops
	serve      func()       // the application
	enter      func(*packet)
	timer      timer
	late       time.Duration // how late the timer is this time
	ahead      time.Duration // of the network's clock
	stall      *netpath.Lane // nil if it never stalls

	nic          *line // nil if the rate is unlimited
	nicNsPerByte float64
	nicFreeNanos float64
	refused      bool // the NIC's ring was full

	sent   bool
	packet packet
	input  engine.Input
}

// now is the time on the host's own clock.
func (e *endpoint) now() time.Duration { return e.flow.network.now + e.ahead }

// receive takes a packet that reached the host at a given time.
func (e *endpoint) receive(p *packet, at time.Duration) {
	f := e.flow
	if e.conn != nil {
		if p.slot == 0 && e.host.BufferBytes > 0 {
			e.host.sources.Count(f.network.now, e.peer.address)
		}
		f.wireAt = p.at
		e.input = engine.Input{Data: f.network.spill.datagram(p), At: at + e.ahead, CE: p.ce}
		e.conn.Receive(e.now(), &e.input)
		if e == &f.sender && f.result.Finished == 0 && f.unwritten() == 0 && !e.conn.Unacked() {
			f.result.Finished = f.network.now
		}
	}
	f.network.spill.release(p)
}

func (e *endpoint) arrive(p *packet) { e.host.arrive(e, p) }

// wakeSoon is the engine's Config.Wake.
func (e *endpoint) wakeSoon() { e.flow.network.advance(&e.timer, e.flow.network.now) }

// wake runs the engine if it has work, and sets the timer for when it next has.
func (e *endpoint) wake() { e.flow.network.advance(&e.timer, e.run()) }

func (e *endpoint) fire() time.Duration {
	if f := e.flow; f.Jitter > 0 {
		e.late = time.Duration(f.random.Int64N(int64(f.Jitter)))
	}
	return e.run()
}

func (e *endpoint) run() time.Duration {
	if e.conn == nil {
		return never
	}
	if at := e.flow.network.now; e.stall != nil && e.stall.Awake(at) > at {
		return e.stall.Awake(at)
	}
	if at := e.host.runsAt(); at > e.flow.network.now {
		return at
	}
	e.host.readSocket()
	now := e.now()
	for idle := 0; idle < maxIdleCalls; idle++ {
		if at := e.conn.NextWake(); at > now {
			if at > never-e.late-1 {
				return never
			}
			return at - e.ahead + e.late
		}
		e.sent, e.refused = false, false
		e.serve()
		e.calls++
		e.host.senders.Count(e.flow.network.now, &e.sender, e.conn.Transmit(now, e, e.host.quota()))
		if e.refused {
			return time.Duration(e.nicFreeNanos - e.ringNanos()/2)
		}
		if e.sent {
			idle = 0
		}
	}
	e.flow.fail(errLivelock)
	return never
}

func (e *endpoint) ringNanos() float64 {
	return ringPackets * float64(e.flow.PacketBytes) * e.nicNsPerByte
}

// Send makes endpoint an engine.Output.
func (e *endpoint) Send(head, body []byte) bool {
	n, p := e.flow.network, &e.packet
	if header, _, _ := wire.Parse(head); !header.IsData() {
		*p = packet{slot: n.spill.put(head, body), pathBytes: uint16(headerBytes + len(head) + len(body))}
	} else if e.nic != nil && e.nicFreeNanos-float64(n.now) > e.ringNanos() {
		e.refused = true
		return false
	} else {
		// A short packet stands for one that is short by the same share.
		pathBytes := engine.MSSOverhead + (e.flow.PacketBytes-engine.MSSOverhead)*len(body)/payloadBytes
		*p = packet{pathBytes: uint16(pathBytes), inlineBytes: uint8(len(head) + len(body)), ect: e.conn.ECN()}
		copy(p.inline[copy(p.inline[:], head):], body)
	}
	e.sent = true
	if e.nic == nil {
		e.enter(p)
		return true
	}
	e.nicFreeNanos = max(e.nicFreeNanos, float64(n.now)) + float64(p.pathBytes)*e.nicNsPerByte
	e.nic.put(p, time.Duration(e.nicFreeNanos), 0)
	return true
}

// Package gauge decides what traffic a probe asks for, and what the arrivals say
// of the path. It touches no socket or clock, so the simulator runs the same code.
//
// The model is a token bucket, then a queue that other traffic shares, then a delay
// that varies by a bounded amount. A stream that is sent faster than the link comes
// out at the link's rate, and the longer it lasts, the less the delay matters.
// Measure sends such streams, which harms other traffic. MeasureLightly sends only
// short trains, and warns where they may mislead.
//
// Rates are in bits of whole IP packets per second.
package gauge

import (
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
)

// What one Order may ask for, and all of a probe's together.
const (
	MaxBurst       = 512 // packets
	MaxStreamBytes = 512 << 20
	MaxTotalBytes  = 2 << 30
)

// overdrive is how much faster than the link a stream is sent to fill it.
const overdrive = 3

// Timeline is a probe's time, real or simulated.
type Timeline interface {
	// Rest leaves the path idle.
	Rest(d time.Duration)
	// Elapsed is the time since the probe began.
	Elapsed() time.Duration
}

// Path is a connection as the receiver of streams sees it.
type Path interface {
	Timeline
	// Fetch has the peer send a stream, and returns once all of it has arrived.
	Fetch(o Order) (Delivery, error)
	// PacketBytes is the size of a full IP packet.
	PacketBytes() int
}

// Order asks for Packets full packets, evenly spread over Length in bursts of Burst.
type Order struct {
	Packets, Burst int
	Length         time.Duration
}

// Delivery is what became of an Order.
type Delivery struct {
	// Arrivals are in order of arrival, on one clock, and include repairs.
	Arrivals []capacity.Arrival
	// Sent is the sender's count of the packets that left on time, repairs included.
	Sent int
}

// freshFilter drops the late packets of an earlier stream or train, which would be
// taken for the first of the next.
type freshFilter struct{ next uint64 }

func (f *freshFilter) keep(arrivals []capacity.Arrival) []capacity.Arrival {
	arrivals = slices.DeleteFunc(arrivals, func(a capacity.Arrival) bool { return a.Number < f.next })
	for _, a := range arrivals {
		f.next = max(f.next, a.Number+1)
	}
	return arrivals
}

// window is how long the sender keeps to the order's rate. Its controller is
// asked once in each SYN.
func (o Order) window() time.Duration { return (o.Length + cc.SYN - 1) / cc.SYN * cc.SYN }

// Pacer is the controller that sends one Order. Once the order's time is up it
// slows down, since what is left is only the repair of what the path dropped.
type Pacer struct {
	order    Order
	report   func(sent int)
	decision cc.Decision
	end      time.Duration
	sent     float64
}

// NewPacer returns a controller that calls report once, with Delivery.Sent.
func NewPacer(o Order, report func(sent int)) *Pacer { return &Pacer{order: o, report: report} }

// Name implements cc.Controller.
func (*Pacer) Name() string { return "probe" }

// Start implements cc.Controller.
func (p *Pacer) Start(path cc.Path) cc.Decision {
	p.end = path.Now + p.order.window()
	p.decision = cc.Decision{Rate: float64(p.order.Packets) / p.order.Length.Seconds(), Burst: p.order.Burst}
	return p.decision
}

// Update implements cc.Controller.
func (p *Pacer) Update(f *cc.Feedback) cc.Decision {
	if p.sent += f.Sent; p.report != nil && (f.Now >= p.end || p.sent >= float64(p.order.Packets)) {
		p.report(min(int(p.sent), p.order.Packets))
		p.report = nil
		p.decision.Rate /= overdrive
	}
	return p.decision
}

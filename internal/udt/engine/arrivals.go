package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// unstampedLimit is how many packets in a row may lack a hardware stamp before
// the estimator goes back to the host's clock.
const unstampedLimit = 64

// arrivals times the data packets and feeds the capacity estimator.
type arrivals struct {
	estimator      capacity.Live
	capacity, rate float64 // bit/s, as of the last full ACK
	hardware       bool    // which clock the estimator is on
	unstamped      int
	// verified is what people are shown in place of capacity, and peerVerified is
	// the peer's, if it tells. Controllers get the guesses too.
	verified, peerVerified float64
	peerTells              bool
	observer               func(capacity.Arrival, *Input)

	// echo is the peer's latest timestamp, sent is that without the wrap, and
	// echoAt is when it came.
	echo         wire.Micros
	sent, echoAt time.Duration
}

// ObserveArrivals has f called for each data packet. Nil stops it.
func (r *receiver) ObserveArrivals(f func(capacity.Arrival, *Input)) { r.arrivals.observer = f }

func (a *arrivals) onStamp(stamp wire.Micros, at time.Duration) {
	a.sent += stamp.Sub(a.echo)
	a.echo, a.echoAt = stamp, at
}

// onData takes a packet of so many bytes on the path, whose number puts probe pairs at multiples
// of pairInterval. It returns when the packet was sent, on the peer's clock.
func (a *arrivals) onData(in *Input, number uint64, stamp wire.Micros, bytes int) time.Duration {
	a.onStamp(stamp, in.At)
	arrival := capacity.Arrival{Number: number, Sent: a.sent, At: in.At, Bytes: bytes}
	if stamped := in.Hardware != 0; stamped != a.hardware {
		a.unstamped++
		if !stamped && a.unstamped < unstampedLimit {
			return a.sent
		}
		a.hardware, a.estimator.WireStamps = stamped, stamped
		a.estimator.Reset()
	}
	if a.hardware {
		arrival.At, a.unstamped = in.Hardware, 0
	}
	a.estimator.Add(arrival)
	if a.observer != nil {
		a.observer(arrival, in)
	}
	return a.sent
}

func (a *arrivals) estimate() {
	a.rate = a.estimator.ArrivalRate()
	if bits := a.estimator.Capacity(); bits > 0 {
		a.capacity, a.verified = bits, a.estimator.Verified()
	}
}

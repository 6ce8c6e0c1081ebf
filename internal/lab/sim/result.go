package sim

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// Result is a run's time series. Sample k covers the Interval from k × Interval.
type Result struct {
	// Duration is the scenario's, cut to whole intervals.
	Duration, Interval time.Duration
	Flows              []FlowResult
	Links              [][]LinkSample
}

// FlowResult is what became of one flow.
type FlowResult struct {
	Controller       string
	Start, Stop, RTT time.Duration
	// Finished is when the last of Flow.Packets was acknowledged, or zero.
	Finished time.Duration
	// Limited is for how long each limit held the sender back.
	Limited engine.LimitTimes
	// Calls counts how often either host ran the engine's Transmit. It stands for their CPU time.
	Calls   int64
	Samples []FlowSample
}

// Counts are of a flow's data packets.
type Counts struct {
	// Received counts each packet once. Sent includes Resent. Dropped were
	// dropped by a queue or lost on a wire.
	Received, Sent, Resent, Dropped int64
}

func (c Counts) plus(o Counts, sign int64) Counts {
	return Counts{c.Received + sign*o.Received, c.Sent + sign*o.Sent, c.Resent + sign*o.Resent, c.Dropped + sign*o.Dropped}
}

// Loss is the share of the packets sent that the network dropped.
func (c Counts) Loss() float64 { return float64(c.Dropped) / float64(max(c.Sent, 1)) }

// ResentShare is the share of the packets sent that were retransmissions.
func (c Counts) ResentShare() float64 { return float64(c.Resent) / float64(max(c.Sent, 1)) }

// FlowSample is one interval of a flow.
type FlowSample struct {
	Counts
	// Throughput and SendRate are Received and Sent as rates.
	Throughput, SendRate float64
	// The rest is the sender's view at the interval's end.
	PacingRate, Capacity, WindowPackets float64
	RTT                                 time.Duration
}

// LinkSample is one interval of a link. It covers all kinds of packet.
type LinkSample struct {
	// Of the packets that Arrived, the queue Dropped some, the wire Lost some,
	// and RED Marked some.
	Arrived, Dropped, Lost, Marked int64
	// WaitSeconds sums the time that the admitted packets spent in the queue.
	WaitSeconds float64
	MaxWait     time.Duration
	// QueuePackets is the queue at the interval's end.
	QueuePackets, MaxQueuePackets int
}

func (s *LinkSample) noteWait(wait time.Duration, queuePackets int) {
	s.WaitSeconds += float64(wait) / float64(time.Second)
	s.MaxWait, s.MaxQueuePackets = max(s.MaxWait, wait), max(s.MaxQueuePackets, queuePackets)
}

// MeanWait is the queueing delay of the average packet.
func (s LinkSample) MeanWait() time.Duration {
	return time.Duration(s.WaitSeconds / float64(max(s.Arrived-s.Dropped, 1)) * float64(time.Second))
}

// Seconds returns the end of each sample.
func (r *Result) Seconds() []float64 {
	times := make([]float64, r.Duration/r.Interval)
	for k := range times {
		times[k] = (time.Duration(k+1) * r.Interval).Seconds()
	}
	return times
}

package bench

import (
	"cmp"
	"time"

	"github.com/xdpudt/xdpudt/internal/tool/histogram"
)

// meter is the state of a test's periodic measurement.
type meter struct {
	warming bool
	// from is where the report's time 0 lies: the origin, then the warm-up's end.
	from time.Time
	// last is the end of the latest interval.
	last time.Time
	cpu  cpuTime // at from
	// capacity has each direction's estimates, one per interval.
	capacity [2]histogram.Histogram

	moved   int64
	movedAt time.Time
}

// extremes follow a stream over its intervals. Times are in microseconds.
type extremes struct {
	MaxCwnd       int64 `json:"max_cwnd"`
	MaxPeerWindow int64 `json:"max_peer_window"`
	MinRTT        int64 `json:"min_rtt"`
	MaxRTT        int64 `json:"max_rtt"`
	RTTSum        int64 `json:"rtt_sum"`
	RTTCount      int64 `json:"rtt_count"`
}

func (e *extremes) add(s *SenderState) {
	e.MaxCwnd, e.MaxPeerWindow = max(e.MaxCwnd, s.Cwnd), max(e.MaxPeerWindow, s.PeerWindow)
	if s.RTT > 0 {
		e.MinRTT, e.MaxRTT = min(cmp.Or(e.MinRTT, s.RTT), s.RTT), max(e.MaxRTT, s.RTT)
		e.RTTSum += s.RTT
		e.RTTCount++
	}
}

func (e extremes) meanRTT() int64 { return e.RTTSum / max(e.RTTCount, 1) }

func (w Watch) interval() time.Duration {
	if w.Interval < 0 {
		return maxDuration
	}
	return cmp.Or(w.Interval, time.Second)
}

func (t *test) startMeter() {
	t.meter = meter{warming: t.opt.Omit > 0, from: t.origin, last: t.origin, cpu: processCPU(), movedAt: t.origin}
	if t.opt.Datagrams {
		return // whose counts began before the go-ahead
	}
	for _, s := range t.streams() {
		s.base = s.reading()
		s.last = s.base
	}
}

// nextTick returns the end of the current interval.
func (t *test) nextTick() time.Time {
	m, every := &t.meter, t.watch.interval()
	next := (m.last.Sub(m.from)/every + 1) * every
	if m.warming {
		return m.from.Add(min(next, t.opt.Omit))
	}
	// The last interval takes in the drain, unless that is long.
	if d := t.opt.Duration; d > 0 && next >= d && next-every < d {
		next = d + max(every, time.Second)
	}
	return m.from.Add(next)
}

func (t *test) tick() {
	m, now := &t.meter, time.Now()
	t.measure(now)
	if m.warming && now.Sub(m.from) >= t.opt.Omit {
		*m = meter{from: now, last: now, cpu: processCPU(), moved: m.moved, movedAt: m.movedAt}
		t.trips.take(&t.trips.total)
		for _, s := range t.streams() {
			s.base, s.extremes = s.last, extremes{}
		}
		if t.opt.Datagrams {
			t.restartDatagrams()
		}
	}
}

// measure reports the interval that ends at now.
func (t *test) measure(now time.Time) {
	m := &t.meter
	span := Transfer{Start: m.last.Sub(m.from).Seconds(), End: now.Sub(m.from).Seconds()}
	m.last = now
	if t.overlapped != nil {
		t.report.XDPUDT.Overlap = t.overlapped()
	}
	iv := Interval{Streams: []Sample{}, XDPUDT: IntervalExtra{Overlap: t.report.XDPUDT.Overlap}}
	for _, s := range t.streams() {
		iv.Streams = append(iv.Streams, s.sample(span, m.warming))
	}
	first := min(t.opt.Streams, len(iv.Streams))
	iv.Sum = m.sum(0, span, iv.Streams[:first])
	if t.opt.Bidir {
		iv.SumBidirReverse = new(m.sum(1, span, iv.Streams[first:]))
	}
	if t.opt.Latency != "" && t.isClient {
		iv.XDPUDT.Latency = t.trips.take(&t.trips.interval)
	}
	if t.opt.Search {
		return
	}
	if t.keepRows -= len(iv.Streams) + 1; !t.watch.DiscardIntervals || t.keepRows > 0 {
		t.report.Intervals = append(t.report.Intervals, iv)
	} else {
		t.keepRows = 0
	}
	if t.watch.Observer != nil {
		t.watch.Observer.Measured(t.report, &iv)
	}
}

func (s *stream) sample(span Transfer, omitted bool) Sample {
	was, now := s.last, s.reading()
	s.last = now
	span.Socket, span.Sender = s.socket(), s.sends
	sample := Sample{Transfer: span.with(now.payload - was.payload), Omitted: omitted, XDPUDT: s.pathState(was, now)}
	if s.tap != nil {
		return s.sampleDatagrams(sample, was, now)
	}
	state := &SenderState{
		Cwnd:       cmp.Or(now.WindowBytes, int64(float64(now.PacingRate)/8*now.RTT.Seconds())),
		PeerWindow: now.PeerWindowBytes,
		RTT:        now.RTT.Microseconds(),
		RTTVar:     now.RTTVar.Microseconds(),
		PMTU:       now.MTU,
	}
	s.extremes.add(state)
	if s.sends {
		sample.SenderState, sample.Retransmits = state, new(int64(now.PacketsResent-was.PacketsResent))
	}
	return sample
}

func (s *stream) pathState(was, now reading) PathState {
	p := PathState{RTT: now.RTT.Microseconds()}
	if s.sends {
		p.Capacity = float64(now.SendCapacity)
		p.count(int64(now.PacketsSent-was.PacketsSent), int64(now.PacketsLost-was.PacketsLost))
	} else {
		p.Capacity = float64(now.ReceiveCapacity)
		missed := int64(now.PacketsMissed - was.PacketsMissed)
		p.count(int64(now.PacketsReceived-was.PacketsReceived)+missed, missed)
	}
	return p
}

// count adds packets, of which some were lost.
func (p *PathState) count(packets, lost int64) {
	p.Packets += packets
	p.LostPackets += lost
	// A loss can be reported in the interval after its packet was sent.
	p.LostPercent = 100 * float64(p.LostPackets) / float64(max(p.Packets, p.LostPackets, 1))
}

// sum adds up the streams of one direction. They share a path, so its RTT is
// their mean and its capacity the median of their estimates.
func (m *meter) sum(direction int, span Transfer, samples []Sample) Sample {
	sum := Sample{Omitted: m.warming}
	var rtt, capacity histogram.Histogram
	transfers := make([]Transfer, len(samples))
	for i, s := range samples {
		transfers[i] = s.Transfer
		sum.XDPUDT.count(s.XDPUDT.Packets, s.XDPUDT.LostPackets)
		if rate := s.XDPUDT.DatagramRate; rate != nil {
			sum.XDPUDT.DatagramRate = cmp.Or(sum.XDPUDT.DatagramRate, new(DatagramRate))
			sum.XDPUDT.PacketsPerSecond += rate.PacketsPerSecond
			sum.XDPUDT.Duplicates += rate.Duplicates
		}
		if s.XDPUDT.RTT > 0 {
			rtt.Add(s.XDPUDT.RTT)
		}
		if s.XDPUDT.Capacity > 0 {
			capacity.Add(int64(s.XDPUDT.Capacity))
		}
	}
	sum.Transfer = sumTransfers(span, transfers)
	sum.XDPUDT.RTT, sum.XDPUDT.Capacity = int64(rtt.Mean()), float64(capacity.Quantile(0.5))
	if capacity.Count > 0 {
		m.capacity[direction].Add(capacity.Quantile(0.5))
	}
	return sum
}

// with completes a transfer of which Start and End are set.
func (t Transfer) with(bytes int64) Transfer {
	t.Seconds, t.Bytes, t.BitsPerSecond = t.End-t.Start, bytes, 0
	if t.Seconds > 0 {
		t.BitsPerSecond = 8 * float64(bytes) / t.Seconds
	}
	return t
}

// sumTransfers adds transfers to a span, which it lengthens to the longest.
func sumTransfers(span Transfer, transfers []Transfer) Transfer {
	var bytes int64
	for _, t := range transfers {
		bytes += t.Bytes
		span.End, span.Sender = max(span.End, t.End), t.Sender
		if t.Retransmits != nil {
			span.Retransmits = cmp.Or(span.Retransmits, new(int64))
			*span.Retransmits += *t.Retransmits
		}
	}
	span.Datagrams = sumDatagrams(transfers)
	return span.with(bytes)
}

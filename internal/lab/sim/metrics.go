package sim

import (
	"math"
	"time"
)

// Metrics sums up a stretch of a run.
type Metrics struct {
	// Counts and Throughput are of all flows together.
	Counts
	Throughput float64
	Flows      []FlowMetrics
	// Jain and Stability are over the flows that lived through the whole
	// stretch, and NaN if none did.
	Jain, Stability float64
	// QueueDelay is the mean wait at the link where that was longest, and
	// MaxQueueDelay the longest wait at any.
	QueueDelay, MaxQueueDelay time.Duration
	Links                     []LinkSample
}

// FlowMetrics sums up a stretch of one flow.
type FlowMetrics struct {
	Counts
	Throughput float64
	// Stability is the standard deviation of the sampled sending rate over its
	// mean. It depends on Scenario.Interval.
	Stability float64
}

// Metrics covers the samples that lie wholly between from and to.
func (r *Result) Metrics(from, to time.Duration) Metrics {
	end := int(min(to, r.Duration) / r.Interval)
	first := min(int((from+r.Interval-1)/r.Interval), end)
	var m Metrics
	var shares []float64
	for _, f := range r.Flows {
		fm := flowMetrics(f.Samples[first:end])
		m.Flows = append(m.Flows, fm)
		m.Counts = m.plus(fm.Counts, 1)
		m.Throughput += fm.Throughput
		if f.Start <= from && f.Stop >= min(to, r.Duration) {
			shares = append(shares, fm.Throughput)
			m.Stability += fm.Stability
		}
	}
	m.Jain = Jain(shares)
	m.Stability /= float64(len(shares))
	for _, samples := range r.Links {
		sum := sumLink(samples[first:end])
		m.Links = append(m.Links, sum)
		m.QueueDelay, m.MaxQueueDelay = max(m.QueueDelay, sum.MeanWait()), max(m.MaxQueueDelay, sum.MaxWait)
	}
	return m
}

func flowMetrics(samples []FlowSample) FlowMetrics {
	var m FlowMetrics
	n, meanRate := float64(len(samples)), 0.0
	for _, s := range samples {
		m.Counts = m.plus(s.Counts, 1)
		m.Throughput += s.Throughput / n
		meanRate += s.SendRate / n
	}
	if n > 1 && meanRate > 0 {
		squares := 0.0
		for _, s := range samples {
			squares += (s.SendRate - meanRate) * (s.SendRate - meanRate)
		}
		m.Stability = math.Sqrt(squares/(n-1)) / meanRate
	}
	return m
}

func sumLink(samples []LinkSample) (sum LinkSample) {
	for _, s := range samples {
		sum = LinkSample{
			Arrived: sum.Arrived + s.Arrived, Dropped: sum.Dropped + s.Dropped,
			Lost: sum.Lost + s.Lost, Marked: sum.Marked + s.Marked,
			WaitSeconds: sum.WaitSeconds + s.WaitSeconds, MaxWait: max(sum.MaxWait, s.MaxWait),
			QueuePackets: s.QueuePackets, MaxQueuePackets: max(sum.MaxQueuePackets, s.MaxQueuePackets),
		}
	}
	return sum
}

// Jain returns Jain's fairness index: 1 for equal shares, 1/n if one has it all.
func Jain(shares []float64) float64 {
	var sum, squares float64
	for _, x := range shares {
		sum += x
		squares += x * x
	}
	return sum * sum / (float64(len(shares)) * squares)
}

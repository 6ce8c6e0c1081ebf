package engine

import "time"

const (
	// assumedRTT stands in until there is a sample. It is libudt's.
	assumedRTT = 100 * time.Millisecond
	// maxRTT bounds samples, which a peer can influence.
	maxRTT = time.Minute
)

// rttFilter smooths round-trip samples with UDT's gains.
type rttFilter struct {
	smoothed, variance, least time.Duration // zero until the first sample
}

func (f *rttFilter) add(sample time.Duration) {
	sample = min(max(sample, time.Microsecond), maxRTT)
	if f.smoothed == 0 {
		*f = rttFilter{smoothed: sample, variance: sample / 2, least: sample}
		return
	}
	f.variance += ((sample - f.smoothed).Abs() - f.variance) / 4
	f.smoothed += (sample - f.smoothed) / 8
	f.least = min(f.least, sample)
}

// mean returns the smoothed value, or an assumed one.
func (f *rttFilter) mean() time.Duration {
	if f.smoothed == 0 {
		return assumedRTT
	}
	return f.smoothed
}

// bound returns a time that few round trips exceed.
func (f *rttFilter) bound() time.Duration {
	if f.smoothed == 0 {
		return 3 * assumedRTT
	}
	return f.smoothed + max(4*f.variance, f.smoothed/8, time.Millisecond)
}

package capacity

// Panel gives the same arrivals to all three estimators, to compare them. The
// zero value is ready.
type Panel struct {
	// Each is read by its own Estimate.
	Median PairMedian
	Mean   PairMean
	Aware  Aware
}

// Add takes every data packet of one flow, in arrival order.
func (p *Panel) Add(a Arrival) {
	p.Median.Add(a)
	p.Mean.Add(a)
	p.Aware.Add(a)
}

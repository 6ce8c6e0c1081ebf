package cc

import "math"

const (
	// memory is how long the least delay and the highest rate are remembered,
	// or memoryTrips round trips if that is more.
	memory      seconds = 10
	memoryTrips float64 = 40
	// A rate is measured over at least ratePackets, and loss over lossPackets.
	ratePackets packets = 6
	lossPackets packets = 32
	// A run of losses that lasts over outageSpan is an outage, and gives no rate.
	outageSpan seconds = 0.25
	// meanSpan is what delay is averaged over, and jitterSpan its falls.
	meanSpan   seconds = 0.25
	jitterSpan seconds = 2
	// jitterRange turns the mean fall below the average into the whole range.
	jitterRange = 11
)

// arrivalGauge measures what reaches the receiver, by the receiver's clock.
type arrivalGauge struct {
	rate, peak  perSecond // rate is zero until there is a measurement
	lasting     fraction  // the loss of the last few round trips
	lastingOver packets

	// These sums fade.
	over                    seconds
	delivered, passed, lost packets
	// missed were reported with no arrival, and count with the next.
	missed   packets
	afterRun bool // the last report had a long run of losses
}

// add takes a report whose last packet queued for so long. Unless it is trusted
// it can only raise the rate.
func (a *arrivalGauge) add(f *Feedback, queue, span seconds, lossSpan packets, trusted bool) {
	over := f.DeliveredOver.Seconds()
	if a.missed += f.Passed; f.Delivered == 0 {
		return
	}
	passed, expected := a.missed, 2*loneQueue
	a.missed = 0
	if a.rate > 0 {
		expected += 3 * (passed + 1) / a.rate
	}
	// One long run of losses is an outage, but two in a row are not.
	run := passed-f.Delivered > ratePackets && over > hostSlack
	outage := run && (!a.afterRun || over-queue > outageSpan)
	a.afterRun = run
	if a.over+over == 0 || over-queue > expected || outage {
		return // the sender paused, or the path did
	}
	keep := span / (span + over)
	a.over, a.delivered = a.over*keep+over, a.delivered*keep+f.Delivered
	keep = max(keep, lossSpan/(lossSpan+passed))
	// A flood that was lost weighs no more than what arrives in the span.
	keep = min(keep, 2*max(lossSpan, a.delivered)/max(a.passed, 1))
	a.passed, a.lost = a.passed*keep+passed, a.lost*keep+passed-f.Delivered

	enough := a.passed >= ratePackets || a.passed >= 2 && a.over > SYN.Seconds()
	if rate := a.delivered / a.over; a.rate == 0 && enough && trusted || a.rate > 0 && (trusted || rate > a.rate) {
		a.rate = max(rate, 1)
	} else if a.rate > 0 {
		a.delivered = a.rate * a.over
	}
}

func (a *arrivalGauge) age(elapsed, trip seconds) {
	a.peak = max(a.peak*math.Exp(-elapsed/max(memory, memoryTrips*trip)), a.rate)
	a.lastingOver = 4 * trip * a.rate
	a.lasting += (a.loss() - a.lasting) * weight(elapsed, 2*trip)
}

// scale lowers the rate, as if so much less had arrived.
func (a *arrivalGauge) scale(by fraction) {
	if a.rate > 0 {
		a.rate, a.delivered = max(a.rate*by, 1), a.delivered*by
	}
}

// forgive forgets the loss above a share.
func (a *arrivalGauge) forgive(above fraction) {
	a.lost, a.lasting = min(a.lost, a.passed*above), min(a.lasting, above)
}

func (a *arrivalGauge) loss() fraction { return ratio(a.lost, a.passed) }

// sureLoss leaves out what chance could explain.
func (a *arrivalGauge) sureLoss() fraction {
	steady := min(a.loss(), a.lasting) - math.Sqrt(2*a.lasting/(a.passed+a.lastingOver+1))
	return max(ratio(a.lost-math.Sqrt(2*max(a.lost, 0)), a.passed), steady)
}

func ratio(part, whole packets) fraction { return min(max(part/max(whole, 1), 0), 1) }

// weight is that of a new value in an average over a span.
func weight(elapsed, span seconds) fraction { return elapsed / (elapsed + span) }

// delayGauge follows the time that packets take on the way out. The two clocks
// differ by an unknown amount, so only differences mean anything.
type delayGauge struct {
	// transit is the least of the recent reports, since noise only adds to it.
	transit seconds
	recent  [3]struct{ at, transit seconds }
	// floor is the least since the last lull began.
	floor, mean, jitter seconds
	// least are the minima of this half of the memory and of the one before.
	least   [2]seconds
	leastAt seconds
	started bool
}

func (d *delayGauge) base() seconds  { return min(d.least[0], d.least[1]) }
func (d *delayGauge) queue() seconds { return d.transit - d.floor }

// lower takes it that the path is empty at this transit time, if not below it.
func (d *delayGauge) lower(empty seconds) {
	d.least[0], d.floor = min(d.least[0], empty), min(d.floor, empty)
}

// add takes a report, and returns the time since the one before. A packet that
// overtook others may have gained their time.
func (d *delayGauge) add(now seconds, f *Feedback, gained seconds, filter bool) (elapsed seconds) {
	transit, half := f.MinTransit.Seconds(), max(memory, memoryTrips*f.RTT.Seconds())/2
	if d.started {
		transit = min(max(transit, d.transit), transit+gained)
	}
	if elapsed = now - d.recent[0].at; !d.started || elapsed > 2*half {
		*d = delayGauge{floor: transit, mean: transit, jitter: d.jitter, least: [2]seconds{transit, transit}, leastAt: now, started: true}
		d.recent[0].at, d.recent[1].at, elapsed = math.Inf(-1), math.Inf(-1), 0
	}
	if now-d.leastAt > half {
		d.least, d.leastAt = [2]seconds{transit, d.least[0]}, now
	}
	copy(d.recent[1:], d.recent[:])
	d.recent[0].at, d.recent[0].transit, d.transit = now, transit, transit
	for _, r := range d.recent {
		if filter && now-r.at < margin*hostSlack {
			d.transit = min(d.transit, r.transit)
		}
	}
	d.least[0], d.floor = min(d.least[0], transit), min(d.floor, d.transit)
	return min(elapsed, 2*meanSpan)
}

// follow learns the jitter between lulls, and reports whether half the queue has
// just gone. Only falls count: a rise may be of our own making.
func (d *delayGauge) follow(elapsed, trip, slight seconds) (low bool) {
	fall := max(d.mean-d.transit, 0)
	low = d.mean-d.floor > loneQueue/2 && fall > (d.mean-d.floor)/2
	d.jitter += (jitterRange*min(fall, d.jitter/2+slight) - d.jitter) * weight(elapsed, max(jitterSpan, 8*trip))
	d.mean += (d.transit - d.mean) * weight(elapsed, max(meanSpan, trip))
	return low
}

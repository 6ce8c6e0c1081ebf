package cc

import (
	"math"
	"time"
)

const (
	// lossMargin is the share of packets that may be lost, beyond the path's
	// own loss and a quarter of that, without counting towards congestion.
	lossMargin = 0.005
	// commonLoss is the most that is put down to a path on a trial's word alone.
	// Up to mostRandomLoss is, where no other flow can be the cause.
	commonLoss, mostRandomLoss = 0.03, 0.3
	// stampError is how well hosts time a round trip at best.
	stampError = 30 * time.Microsecond
	// A trial sends below the delivered rate for at least trialTime, and until
	// trialPackets have left or trialMost has passed.
	trialTime    = 4 * SYN
	trialMost    = 25 * SYN
	trialPackets = 1024
	// trialFlows bounds the number of flows that a trial allows for.
	trialFlows = 8
	// trialMemory is how many trials make up the estimate of the path's loss.
	trialMemory = 8
)

// lossCount is a number of packets, of which some were lost in so many runs.
type lossCount struct{ packets, lost, runs float64 }

func (n *lossCount) add(o lossCount, keep float64) {
	*n = lossCount{keep*n.packets + o.packets, keep*n.lost + o.lost, keep*n.runs + o.runs}
}

func (n lossCount) share() float64 { return n.lost / max(n.packets, 1) }

func (n lossCount) runLength() float64 { return max(n.lost/max(n.runs, 1), 1) }

// lossJudge tells congestion from the path's own loss. Each cut starts a
// trial, in which less is sent than was being delivered: what is lost even then
// is the path's. A cumulative sum (Page's test) watches for more than that.
type lossJudge struct {
	random lossCount // pooled trials
	excess float64   // the cumulative sum, in packets
	from   uint64    // losses before this packet have been answered

	// unshared means that the last trial had most of the link, or met no queue at all.
	unshared bool

	trial lossCount
	// trialWait sums the queueing delay of the trial's packets, in seconds.
	trialWait float64
	trialEnd  uint64 // the first packet after the trial; zero while it is being sent
	trialAt   time.Duration
	inTrial   bool
	counting  bool
	// suspect is the loss of a trial that was far above the estimate. The cut
	// may have been too small, so it takes a second trial to believe it.
	suspect float64
	// undoRate is the rate before the cuts that this loss caused, or zero.
	undoRate float64
	// overflowed means that the last cut was for loss below the capacity, at a
	// queueing delay of only depth.
	overflowed bool
	depth      time.Duration
}

func (j *lossJudge) share() float64 { return min(j.random.share(), j.ceiling()) }

func (j *lossJudge) ceiling() float64 {
	if j.unshared {
		return mostRandomLoss
	}
	return commonLoss
}

// tolerance is the most that the path's own loss may be, given how few packets
// the trials have seen: two standard deviations above their count, starting from
// the 2% that is common on poor paths.
func (j *lossJudge) tolerance() float64 {
	const priorPackets, priorLost = 200, 4
	lost := j.random.lost + 2*math.Sqrt(j.random.lost*j.random.runLength())
	return min(max((lost+priorLost)/(j.random.packets+priorPackets), j.share()), j.ceiling())
}

func (j *lossJudge) margin() float64 { return lossMargin + j.share()/4 }

// congested reports whether the sum is beyond chance. Random loss lifts it to h
// with a probability near exp(-2·h·margin/variance), here e^-12.
func (j *lossJudge) congested() bool { return j.excess > j.threshold() }

func (j *lossJudge) threshold() float64 {
	variance := j.share() * (2*j.random.runLength() - 1)
	return 2 + 6*variance/j.margin()
}

func (j *lossJudge) ignoreBefore(packet uint64) {
	j.from, j.excess, j.counting, j.inTrial = packet, 0, false, false
}

func (j *lossJudge) beginTrial(f *Feedback) {
	j.ignoreBefore(f.Next)
	j.trialWait = 0
	j.trial, j.trialEnd, j.trialAt, j.inTrial = lossCount{}, 0, f.Now, true
}

func (j *lossJudge) sendingTrial() bool { return j.inTrial && j.trialEnd == 0 }

func (c *hybrid) judgeLoss(f *Feedback) {
	j, t := &c.loss, &c.tick
	if age := f.Now - j.trialAt; j.sendingTrial() && (age >= trialMost || age >= trialTime && f.Next-j.from >= trialPackets) {
		j.trialEnd = f.Next
	}
	// A NAK trails the report that passes its gap, so one more tick is let by.
	if !j.counting {
		j.counting = t.reachedBefore >= j.from
		return
	}
	seen := lossCount{t.arrived.packets + t.arrived.lost, t.arrived.lost, t.lossRuns}
	// Congestion lasts. One tick's loss, however heavy, is a fade or a stalled
	// host, so it takes three to reach the threshold.
	step, most := seen.lost-(j.tolerance()+j.margin())*seen.packets, j.threshold()/(standingTicks-1)
	j.excess = max(j.excess+min(max(step, -most), most), 0)
	if !j.inTrial {
		return
	}
	if !c.queue.full {
		j.trial.add(seen, 1)
		j.trialWait += seen.packets * c.queue.delay().Seconds()
	}
	if j.trialEnd != 0 && f.Reached >= j.trialEnd {
		c.endTrial()
	}
}

// trialWasUnshared reports whether other flows can be ruled out as the cause of
// the trial's loss: we had most of the link, or met no queue at all, or have cut
// so far that they would have had to give way too.
func (c *hybrid) trialWasUnshared() bool {
	j := &c.loss
	noQueue := stampError + c.queueLimit() - standingQueue
	return max(c.rate, j.undoRate) > sharedShare*c.linkRate() ||
		j.trialWait < j.trial.packets*noQueue.Seconds()*3/4 || j.undoRate > deepestCut*c.rate
}

func (c *hybrid) endTrial() {
	j := &c.loss
	j.inTrial, j.unshared = false, c.trialWasUnshared()
	if j.trial.packets == 0 {
		return
	}
	surplus := j.trial.lost - j.share()*j.trial.packets
	chance := 2 + 3*math.Sqrt(j.tolerance()*j.trial.packets*(2*j.random.runLength()-1))
	// Loss that was not the path's own, at a short queue, is a sign of bursts.
	shortened := j.overflowed && (surplus <= chance || c.burstsClipped(j.trial)) &&
		c.shortenBursts(j.depth)
	switch {
	case surplus < -chance:
		j.random, j.suspect, j.undoRate = j.trial, 0, 0
	case surplus <= chance:
		j.random.add(j.trial, 1-1.0/trialMemory)
		j.suspect, j.undoRate = 0, 0
	case shortened:
	case j.suspect == 0 || j.trial.share() < j.suspect/2 || j.trial.share() > j.ceiling():
		j.suspect = j.trial.share()
	default:
		if j.undoRate > c.rate {
			c.rate, c.cruise.quiet = j.undoRate, c.cruise.undoQuiet
		}
		j.random, j.excess, j.suspect, j.undoRate = j.trial, 0, 0, 0
	}
}

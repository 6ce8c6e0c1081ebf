package cc

import (
	"cmp"
	"math"
)

// link is the best guess at the bottleneck's capacity.
func (c *hybrid) link() perSecond {
	return max(cmp.Or(c.capacity, c.start.capacity), c.arrival.peak, c.arrival.rate, 1)
}

// share is our part of the link, and so one over the number of flows like us.
func (c *hybrid) share() fraction { return max(c.arrival.rate/c.link(), leastShare) }

// sole reports whether the link has lately been ours alone.
func (c *hybrid) sole() bool {
	return c.capacity > 0 && max(c.arrival.peak, c.arrival.rate) > soleShare*c.link()
}

// trip is how long it takes to see what a change of rate has done.
func (c *hybrid) trip() seconds { return c.rtt + max(hostSlack, ratePackets/2/max(c.arrival.rate, 1)) }

// target is the queue to keep, above what the last lull left. A flow with a
// smaller share has a larger target, so shares even out. It grows as the number
// of flows at first, and then as its root.
func (c *hybrid) target() seconds {
	s := c.share()
	own := loneQueue/(margin*math.Sqrt(s*(s+0.5))) + lonePackets/(c.link()*math.Sqrt(s))
	// Matching a rival's queue gives us half the link.
	return own + max(margin*c.own.rivalQueue, c.delay.jitter)
}

// tolerance is the loss at which to stop growing, and is also larger for a
// smaller share. In a crowd it does not depend on what the flow has learned,
// which could differ from what its neighbours have.
func (c *hybrid) tolerance() fraction {
	s := c.share()
	most := (loneLoss + margin*c.own.loss) * math.Pow(s, -1.0/6)
	if c.own.shared {
		most = max(most, loneLoss*(1/math.Sqrt(s)+0.1/s))
	}
	// A slow flow cannot tell chance from congestion: it gets a quarter of a packet.
	most = max(most, 0.25/(max(c.arrival.rate, 1)*c.trip()))
	// A rival's queue comes and goes, where a crowd's stands still. The claim
	// against it fades towards the whole link.
	rival := min(c.own.rivalQueue/max(c.delay.mean-c.delay.base(), loneQueue), 2*c.delay.jitter/loneQueue, s*s/(fewShare*fewShare), 2-2.5*s, 1)
	return min(most, margin*mostLoss) + rivalLoss*max(rival, 0)
}

// lossy reports whether loss, rather than the queue, is what holds us.
func (c *hybrid) lossy() bool { return c.arrival.lasting > (c.own.loss+c.tolerance())/2 }

// queued reports whether a transit time has a queue in it, beyond doubt.
func (c *hybrid) queued(transit seconds) bool { return transit-c.delay.base() > loneQueue+2/c.link() }

// contested reports whether we hold a large share beside a flow that keeps a queue.
func (c *hybrid) contested() bool { return c.own.rivalQueue > 2*loneQueue && c.share() > fewShare }

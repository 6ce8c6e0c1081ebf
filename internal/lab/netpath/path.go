// Package netpath describes a network path, and decides what becomes of each
// packet on it. The simulator and the emulated wire both run on it, so a path
// means the same in virtual time and with real packets.
//
// Rates count the bits of whole IP packets. Times start with the run.
package netpath

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"
)

// Never is the time of what will not happen.
const Never = time.Duration(math.MaxInt64)

// Limits that keep a path within memory and arithmetic.
const (
	MinRate  = 1e3
	MaxRate  = 1e12
	MaxDelay = time.Minute
	maxSwap  = 1000
)

// fullBytes is the packet of an Ethernet path.
const fullBytes = 1500

// Path is the two directions between a sender and a receiver.
type Path struct{ Out, Back Link }

// RTT is the propagation delay there and back, at the start.
func (p Path) RTT() time.Duration { return p.Out.Delay + p.Back.Delay }

// Check reports the settings that are out of range.
func (p Path) Check() error { return cmp.Or(p.Out.Check(), p.Back.Check()) }

// Link is one direction. A packet meets the fields in this order. The zero
// Link delivers everything at once.
type Link struct {
	// Outages drop all that enters. MTU silently drops larger packets, unless zero.
	Outages []Span
	MTU     int
	Policer Policer

	// The queue drops a packet that would exceed one of these, where zero is no
	// bound. The first two leave out the packet on the wire.
	QueuePackets, QueueBytes int
	QueueTime                time.Duration
	// RED and CoDel drop or mark before the queue is full.
	RED   *RED
	CoDel bool
	// MarkAbove is the wait beyond which ECN-capable packets are marked, unless zero.
	MarkAbove time.Duration

	// BitsPerSecond is zero for no limit. Changes set later rates, in order of time.
	BitsPerSecond float64
	Changes       []RateChange
	// Poisson makes each packet's time on the wire random about its mean.
	Poisson bool
	// Trace, if not nil, takes the place of the rate.
	Trace *Trace

	// Loss is the share of packets lost on the wire. LossBurst is the mean
	// length of a run of them; up to 1 means independent.
	Loss, LossBurst float64

	// Routes set later delays, in order of time. Packets on a shorter route
	// overtake those on the old one.
	Delay  time.Duration
	Routes []RouteChange
	Wander Wander
	// Reorder is the share of packets that take ReorderDelay longer.
	Reorder      float64
	ReorderDelay time.Duration
	// Swap is the share that change places with one of the SwapPackets before
	// them. Such a packet arrives sooner than the path's delay allows.
	Swap        float64
	SwapPackets int
	// Slot, unless zero, holds packets until its next multiple.
	Slot time.Duration
	// Stalls are those of the receiving host.
	Stalls Stalls
}

// Span is a stretch of time.
type Span struct{ From, To time.Duration }

// RateChange gives a link a new rate.
type RateChange struct {
	At            time.Duration
	BitsPerSecond float64
}

// RouteChange gives a link a new delay.
type RouteChange struct{ At, Delay time.Duration }

// Policer is a token bucket that drops what exceeds it. The zero value is none.
type Policer struct {
	BitsPerSecond float64
	BucketBytes   int
}

// Wander is an extra delay that keeps packets in order. It drifts in straight
// lines between random values from zero to Most, and turns after each Every.
type Wander struct{ Most, Every time.Duration }

// Stalls stop a host for a random time up to Longest, once in each Every.
type Stalls struct{ Longest, Every time.Duration }

// RED is random early detection. The chance of a drop rises in a line from zero
// at an average queue of MinPackets to MaxChance at MaxPackets. From there it is
// one, or with Gentle rises to one at twice MaxPackets.
type RED struct {
	MinPackets, MaxPackets, MaxChance float64
	// Weight is each arrival's share in the average queue.
	Weight float64
	Gentle bool
	// ECN marks ECN-capable packets instead, up to MaxPackets.
	ECN bool
}

// UsualRED follows the common rules of thumb for a buffer of so many packets.
func UsualRED(packets float64, ecn bool) *RED {
	return &RED{MinPackets: packets / 6, MaxPackets: packets / 2, MaxChance: 0.1, Weight: 0.002, Gentle: true, ECN: ecn}
}

// ErrRate refuses a rate that ValidRate does not accept.
var ErrRate = errors.New("a rate must be from 1 kbit/s to 1 Tbit/s")

func within(v, lo, hi float64) bool { return v >= lo && v <= hi }

// ValidRate reports whether a rate lies from MinRate to MaxRate.
func ValidRate(bitsPerSecond float64) bool { return within(bitsPerSecond, MinRate, MaxRate) }

// Check reports the first setting that is out of range.
func (l Link) Check() error {
	delays := []time.Duration{l.Delay, l.ReorderDelay, l.QueueTime, l.MarkAbove, l.Slot, l.Wander.Most, l.Wander.Every, l.Stalls.Longest, l.Stalls.Every}
	for _, r := range l.Routes {
		delays = append(delays, r.Delay)
	}
	switch r := l.RED; {
	case !ValidRate(cmp.Or(l.BitsPerSecond, MinRate)) || !ValidRate(cmp.Or(l.Policer.BitsPerSecond, MinRate)) ||
		slices.ContainsFunc(l.Changes, func(c RateChange) bool { return !ValidRate(c.BitsPerSecond) }):
		return ErrRate
	case !slices.IsSortedFunc(l.Changes, func(a, b RateChange) int { return cmp.Compare(a.At, b.At) }) ||
		!slices.IsSortedFunc(l.Routes, func(a, b RouteChange) int { return cmp.Compare(a.At, b.At) }):
		return errors.New("changes of rate and of route must be in order of time")
	case slices.Min(delays) < 0 || slices.Max(delays) > MaxDelay:
		return fmt.Errorf("a delay must be from 0 to %v", MaxDelay)
	case min(l.QueuePackets, l.QueueBytes, l.MTU) < 0:
		return errors.New("the size of a queue or a packet cannot be negative")
	case l.Policer.BitsPerSecond > 0 && l.Policer.BucketBytes < fullBytes:
		return fmt.Errorf("a policer's bucket must hold at least %d bytes", fullBytes)
	case !within(l.Loss, 0, 1) || !within(l.Reorder, 0, 1) || !within(l.Swap, 0, 1):
		return errors.New("the shares lost, reordered and swapped must be from 0 to 100%")
	case !within(l.LossBurst, 0, 1e6) || l.LossBurst > 1 && l.Loss > l.LossBurst/(l.LossBurst+1):
		return errors.New("the loss burst must be at most a million packets, and long enough for the share lost")
	case l.Swap > 0 && (l.SwapPackets < 1 || l.SwapPackets > maxSwap):
		return fmt.Errorf("swapped packets must be 1 to %d apart", maxSwap)
	case l.Wander.Most > l.Wander.Every || l.Stalls.Longest > l.Stalls.Every:
		return errors.New("wander and stalls cannot be longer than the time between them")
	case r != nil && !(r.MinPackets >= 0 && r.MaxPackets > r.MinPackets && within(r.MaxChance, 0, 1) && r.Weight > 0 && r.Weight <= 1):
		return errors.New("RED needs thresholds in order, and a chance and a weight from 0 to 1")
	}
	return nil
}

// Available returns the most that the link could deliver on average over a run:
// its rate or its policer's, less its outages and its random loss.
func (l Link) Available(run time.Duration) (bitsPerSecond float64) {
	const steps = 1000
	for i := range time.Duration(steps) {
		at := run * i / steps
		if !l.down(at) {
			bitsPerSecond += min(l.rateOver(at, run*(i+1)/steps), cmp.Or(l.Policer.BitsPerSecond, MaxRate)) / steps
		}
	}
	return bitsPerSecond * (1 - l.Loss)
}

func (l *Link) down(at time.Duration) bool {
	for _, s := range l.Outages {
		if at >= s.From && at < s.To {
			return true
		}
	}
	return false
}

func (l *Link) rateOver(from, to time.Duration) float64 {
	if l.Trace != nil {
		return float64(l.Trace.before(to)-l.Trace.before(from)) * 8 * fullBytes / max(to-from, 1).Seconds()
	}
	return cmp.Or(l.rateAt(from), MaxRate)
}

func (l *Link) rateAt(at time.Duration) float64 {
	if i := countUntil(l.Changes, at, func(c RateChange) time.Duration { return c.At }); i > 0 {
		return l.Changes[i-1].BitsPerSecond
	}
	return l.BitsPerSecond
}

func (l *Link) delayAt(at time.Duration) time.Duration {
	if i := countUntil(l.Routes, at, func(c RouteChange) time.Duration { return c.At }); i > 0 {
		return l.Routes[i-1].Delay
	}
	return l.Delay
}

// countUntil returns how many of some changes have happened by a time.
func countUntil[T any](changes []T, at time.Duration, when func(T) time.Duration) int {
	if len(changes) == 0 {
		return 0
	}
	i, _ := slices.BinarySearchFunc(changes, at+1, func(c T, t time.Duration) int { return cmp.Compare(when(c), t) })
	return i
}

package netpath

import (
	"math/rand/v2"
	"time"
)

// clumpGap is the time between packets that were held and are let go together.
const clumpGap = time.Microsecond

// Outcome says whether a packet arrives.
type Outcome uint8

// The outcomes.
const (
	Delivered Outcome = iota
	Blocked           // by an outage or the MTU
	Dropped           // by the policer or the queue
	Lost              // on the wire
)

// Fate is what becomes of a packet.
type Fate struct {
	// Wait is its time in the queue, and Due when it arrives.
	Wait, Due time.Duration
	// SwapBack, unless zero, is how far back the packet is with which it changes places.
	SwapBack int
	Outcome  Outcome
	// Marked means Congestion Experienced, and Late that it is reordered by time.
	Marked, Late bool
}

// Lane is a Link in use. It holds no packets: see Line.
type Lane struct {
	// Link may be changed between packets.
	Link Link

	seed   uint64
	random *rand.Rand
	queue  queue

	spentBytes float64 // of the policer's bucket, as of spentAt
	spentAt    time.Duration
	inBurst    bool
	lastSent   time.Duration
	lastHeld   time.Duration // when the last packet of a clump is due
}

// NewLane starts a link. The seed alone fixes its wander and stalls, whatever
// the traffic. Which packets are lost does not depend on when they come.
func NewLane(l Link, seed uint64) *Lane {
	return &Lane{
		Link: l, seed: seed,
		random: rand.New(rand.NewPCG(mix(seed, 1), mix(seed, 2))),
		queue:  queue{random: rand.New(rand.NewPCG(mix(seed, 3), mix(seed, 4)))},
	}
}

// mix is the SplitMix64 value at place n of a seed's sequence.
func mix(seed, n uint64) uint64 {
	z := seed + n*0x9e3779b97f4a7c15
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}

// The lane's series of values by period.
const (
	wanderSeries = iota + 5
	stallStartSeries
	stallLengthSeries
)

// draw returns a series' value, from zero to most, for a period.
func (l *Lane) draw(series uint64, period, most time.Duration) time.Duration {
	return time.Duration(float64(mix(mix(l.seed, series), uint64(period))>>11) / (1 << 53) * float64(most))
}

// Pass decides the fate of an IP packet that enters now. Calls come in order of time.
func (l *Lane) Pass(now time.Duration, bytes int, ect bool) (fate Fate) {
	k := &l.Link
	if k.down(now) || k.MTU > 0 && bytes > k.MTU {
		return Fate{Outcome: Blocked}
	}
	if k.Policer.BitsPerSecond > 0 && !l.conforms(now, bytes) {
		return Fate{Outcome: Dropped}
	}
	sent := l.queue.admit(k, now, bytes, ect, &fate)
	if fate.Outcome == Dropped {
		return fate
	}
	if k.Loss > 0 && l.loses() {
		fate.Outcome = Lost
		return fate
	}
	fate.Due = sent + k.delayAt(sent) + l.wander(sent)
	if fate.Late = l.chance(k.Reorder); fate.Late {
		fate.Due += k.ReorderDelay
	} else if l.chance(k.Swap) {
		fate.SwapBack = 1 + l.random.IntN(k.SwapPackets)
	}
	if k.Slot > 0 || k.Stalls.Longest > 0 {
		fate.Due = l.hold(fate.Due, min(sent-l.lastSent, clumpGap), fate.Late)
	}
	l.lastSent = sent
	return fate
}

// Load puts another sender's packet through the queue alone.
func (l *Lane) Load(now time.Duration, bytes int) {
	l.queue.admit(&l.Link, now, bytes, false, new(Fate))
}

// Queued returns how many packets wait.
func (l *Lane) Queued(now time.Duration) int {
	l.queue.drain(now)
	return l.queue.waiting.Len()
}

func (l *Lane) chance(p float64) bool { return p > 0 && l.random.Float64() < p }

func (l *Lane) conforms(now time.Duration, bytes int) bool {
	p := l.Link.Policer
	l.spentBytes, l.spentAt = max(l.spentBytes-(now-l.spentAt).Seconds()*p.BitsPerSecond/8, 0), now
	if l.spentBytes+float64(bytes) > float64(p.BucketBytes) {
		return false
	}
	l.spentBytes += float64(bytes)
	return true
}

// loses is Gilbert's model: a burst ends with chance 1/LossBurst per packet.
func (l *Lane) loses() bool {
	u, k := l.random.Float64(), &l.Link
	switch {
	case k.LossBurst <= 1:
		return u < k.Loss
	case l.inBurst:
		l.inBurst = u >= 1/k.LossBurst
	default:
		l.inBurst = u < k.Loss/(1-k.Loss)/k.LossBurst
	}
	return l.inBurst
}

func (l *Lane) wander(at time.Duration) time.Duration {
	w := l.Link.Wander
	if w.Most == 0 {
		return 0
	}
	from, to := l.draw(wanderSeries, at/w.Every, w.Most), l.draw(wanderSeries, at/w.Every+1, w.Most)
	return from + time.Duration(float64(to-from)*float64(at%w.Every)/float64(w.Every))
}

// hold delays a packet until its slot, and until the host is awake.
func (l *Lane) hold(due, gap time.Duration, late bool) time.Duration {
	if slot := l.Link.Slot; slot > 0 {
		due += slot - 1 - (due+slot-1)%slot
	}
	due = l.Awake(due)
	if !late {
		// Far behind the last one means a shorter route, not the same clump.
		if l.lastHeld-due < max(l.Link.Slot, l.Link.Stalls.Longest) {
			due = max(due, l.lastHeld+gap)
		}
		l.lastHeld = due
	}
	return due
}

// Awake returns the first time from at on when the receiving host is not stalled.
func (l *Lane) Awake(at time.Duration) time.Duration {
	s := l.Link.Stalls
	if s.Longest == 0 {
		return at
	}
	period := at / s.Every
	length := l.draw(stallLengthSeries, period, s.Longest)
	from := period*s.Every + l.draw(stallStartSeries, period, s.Every-length)
	if at >= from && at < from+length {
		return from + length
	}
	return at
}

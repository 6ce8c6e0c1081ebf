package multipath

import (
	"cmp"
	"slices"
	"time"
)

type path int

const (
	pathUDP path = iota
	pathSSH
	paths
)

func (p path) other() path { return paths - 1 - p }

// sample is what the paths delivered in a short time. Rates are in bytes per second.
type sample struct {
	duration time.Duration
	rate     [paths]float64
	// slow means that it was prolonged for want of data.
	slow bool
	// lossy means that UDP lost as much as it would to a policer.
	lossy bool
	// pathLimited means that the active path held the stream back, and not a
	// program at either end.
	pathLimited bool
	// sshLimit is a rate that ssh cannot exceed.
	sshLimit float64
}

type phase int

const (
	// steady sends on the active path.
	steady phase = iota
	// race sends the same data on both. That measures the other path without
	// depending on it.
	race
	// trial sends on the path that did well in a race. Only alone does it show
	// its rate, if the two share a bottleneck.
	trial
)

const (
	// rateSamples make up a path's rate, and raceSamples a race.
	rateSamples    = 3
	raceSamples    = 2
	maxRaceSamples = 12

	// The path-limited time between races grows while they change nothing. It is
	// one step shorter if the active path has slowed since the last.
	minRaceInterval = 500 * time.Millisecond
	maxRaceInterval = 30 * time.Second
	raceBackoff     = 8
	// firstRaceDelay spares a short transfer the cost of a race, unless UDP is slow or lossy.
	firstRaceDelay = 2 * time.Second
	// collapseShare of the active path's best rate, or less, starts a race at once
	// if the sample is slow or lossy too. A busy host causes milder dips.
	collapseShare = 0.25

	// sharedShare of the rate is enough to show whether the other path takes it from the active one.
	sharedShare = 0.15
	// trialShare of the active path's rate is the least that earns a trial.
	trialShare = 1.0 / 3
	// drainedShare of its former rate, or less, shows that a path has emptied its queue.
	drainedShare = 0.1
	// sshMargin is how many times faster ssh must be to be chosen. UDP wins a
	// tie, since its rate is not bounded by a window.
	sshMargin = 1.2
)

// selector chooses the path that delivers faster. It does no I/O.
type selector struct {
	active path
	phase  phase
	// samples are the latest of this phase.
	samples []sample
	// baseline is the rate to beat in the latest race or trial. peak is the
	// active path's best since then.
	baseline, peak float64
	// udpRate is what UDP had in the last trial, while ssh is active.
	udpRate float64
	// waited is the path-limited time since the last race.
	waited, interval time.Duration
	// suspect means that UDP has been slow or lossy.
	suspect bool
	// recovering counts the samples in which the active path may still be short
	// of the rate that it had before a race.
	recovering int
	// raced counts the samples of this race.
	raced int
}

// use starts afresh on p.
func (s *selector) use(p path) { *s = selector{active: p, interval: minRaceInterval} }

func (s *selector) racing() bool { return s.phase == race }

func (s *selector) uses(p path) bool { return p == s.active || s.racing() }

func (s *selector) enter(p phase) {
	s.phase, s.samples = p, nil
	s.raced = 0
}

func (s *selector) observe(m sample) {
	if !m.pathLimited && !s.racing() {
		return
	}
	s.samples = append(s.samples[max(len(s.samples)-rateSamples+1, 0):], m)
	switch s.phase {
	case steady:
		s.considerRace(m)
	case race:
		s.judgeRace(m)
	case trial:
		s.judgeTrial(m)
	}
}

func (s *selector) considerRace(m sample) {
	s.waited += m.duration
	if m.rate[s.active.other()] > drainedShare*s.peak && m.rate[s.active] > 0 {
		s.samples = nil // the other path's queue still takes a part of the bottleneck
		return
	}
	if s.recovering > 0 && !m.slow {
		s.samples = nil
		s.recovering--
		return
	}
	s.suspect = s.suspect || m.slow || m.lossy
	if m.rate[s.active] <= collapseShare*s.peak && (m.slow || m.lossy) {
		s.samples = []sample{m}
	} else if !s.raceIsDue() || !s.hasEnough(rateSamples) {
		s.peak = max(s.peak, s.mean(s.active))
		return
	}
	rate := s.mean(s.active)
	s.peak = max(s.peak, rate)
	if s.active == pathSSH || sshMargin*s.best(pathUDP).rate[pathUDP] < m.sshLimit {
		s.baseline = rate
		if len(s.samples) == 1 { // which may have begun with a round trip in which nothing could arrive
			s.baseline *= sampleRTTs / (sampleRTTs - 1.0)
		}
		s.enter(race)
	}
}

func (s *selector) raceIsDue() bool {
	if s.active == pathUDP && s.baseline == 0 && !s.suspect {
		return s.waited >= firstRaceDelay
	}
	slowed := sshMargin*s.mean(s.active) < s.baseline
	return s.waited >= s.interval || slowed && s.waited >= s.interval/raceBackoff
}

// hasEnough reports whether there are so many samples. On a slow path one will
// do, since it has lasted longer.
func (s *selector) hasEnough(samples int) bool {
	last := s.samples[len(s.samples)-1]
	return len(s.samples) >= samples || last.slow
}

func (s *selector) judgeRace(m sample) {
	s.raced++
	// A race on a shared bottleneck halves the stream's rate, so it ends once that is plain.
	if s.active == pathUDP && m.rate[pathSSH] > sharedShare*s.baseline && m.rate[pathUDP]+m.rate[pathSSH] <= s.baseline {
		s.stay()
		return
	}
	// While neither path delivers, as to a stopped peer, there is nothing to compare.
	if !s.hasEnough(raceSamples) || s.mean(pathUDP)+s.mean(pathSSH) == 0 {
		return
	}
	s.baseline = max(s.baseline, s.mean(s.active))
	// UDP's congestion control may need longer to regain its rate, which is free while ssh keeps its own.
	mayGoOn := s.active == pathSSH && s.raced < maxRaceSamples && m.pathLimited &&
		m.rate[pathUDP] > drainedShare*s.baseline && sshMargin*s.mean(pathSSH) > s.baseline
	switch {
	case s.earnsTrial():
		s.active = s.active.other()
		s.enter(trial)
	case !mayGoOn:
		s.stay()
	}
}

// earnsTrial reports whether the other path did well in the race.
func (s *selector) earnsTrial() bool {
	other := s.active.other()
	best := s.best(other)
	rate := best.rate[other]
	switch {
	case rate <= trialShare*s.baseline:
		return false
	case other == pathUDP: // which has lost a trial, so it must have improved, or ssh have slowed
		return rate > sshMargin*s.udpRate || s.baseline < sshMargin*max(rate, s.udpRate)
	}
	// If the two together deliver no more than UDP alone, ssh only took a share of its bottleneck.
	moreCapacity := best.pathLimited && rate+best.rate[pathUDP] > sshMargin*s.baseline
	return moreCapacity || rate > sshMargin*s.baseline
}

func (s *selector) judgeTrial(m sample) {
	rate := s.mean(s.active)
	wins := s.active == pathSSH && rate > sshMargin*s.baseline || s.active == pathUDP && sshMargin*rate > s.baseline
	switch {
	case !wins && m.rate[s.active.other()] > drainedShare*s.baseline:
		s.samples = nil // as in considerRace
	case len(s.samples) < rateSamples:
	case wins:
		*s = selector{active: s.active, interval: minRaceInterval, peak: rate, udpRate: s.baseline}
	default:
		s.udpRate = rate
		s.active = s.active.other()
		s.stay()
	}
}

// stay goes on with the path that was active before the race.
func (s *selector) stay() {
	s.peak, s.waited = s.baseline, 0
	s.recovering = rateSamples
	s.interval = min(raceBackoff*s.interval, maxRaceInterval)
	s.enter(steady)
}

func (s *selector) mean(p path) float64 {
	var bytes, seconds float64
	for _, m := range s.samples {
		bytes += m.rate[p] * m.duration.Seconds()
		seconds += m.duration.Seconds()
	}
	return bytes / seconds
}

// best returns the sample in which p was fastest.
func (s *selector) best(p path) sample {
	return slices.MaxFunc(s.samples, func(a, b sample) int { return cmp.Compare(a.rate[p], b.rate[p]) })
}

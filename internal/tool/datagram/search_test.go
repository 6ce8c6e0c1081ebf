package datagram

import (
	"math"
	"math/rand/v2"
	"testing"
)

// model is a trial of one second, in datagrams.
type model struct {
	sender, path, queue, receiver float64
	randomLoss                    float64
	stalls                        func() float64 // the share of a trial that the sender misses
	hiccups                       map[int]bool   // trials that lose one for no reason
}

func (m model) search(t *testing.T, s Search) *Search {
	if err := s.Run(func(asked float64) (Trial, error) {
		trial := Trial{Asked: asked, Offered: m.sender}
		if asked > 0 {
			trial.Offered = min(asked, m.sender)
		}
		crossed := min(trial.Offered, m.path+m.queue) * (1 - m.randomLoss)
		trial.Sent, trial.Arrived = int64(trial.Offered), min(crossed, m.path, m.receiver)
		trial.Lost = Loss{Path: int64(trial.Offered - crossed), Receiver: int64(crossed * max(1-m.receiver/min(crossed, m.path), 0))}
		if m.stalls != nil {
			awake := 1 - m.stalls()
			trial.Offered, trial.Arrived = awake*trial.Offered, awake*trial.Arrived
		}
		if m.hiccups[len(s.Trials)] {
			trial.Lost.Path++
		}
		return trial, nil
	}); err != nil {
		t.Fatal(err)
	}
	return &s
}

func TestSearchFindsTheNarrowestPlace(t *testing.T) {
	random, trials := rand.New(rand.NewPCG(1, 2)), 0
	const cases = 3000
	for range cases {
		draw := func() float64 { return 1e3 * math.Pow(1e4, random.Float64()) }
		m := model{sender: draw(), path: draw(), receiver: draw(), hiccups: map[int]bool{}}
		m.queue = m.path * random.Float64() * random.Float64()
		s := Search{Floor: 10}
		limits := map[Limit]float64{LimitSender: m.sender, LimitPath: m.path, LimitReceiver: m.receiver}
		if random.IntN(2) == 0 {
			s.Ceiling = draw()
			limits[LimitCeiling] = s.Ceiling
		}
		if random.IntN(2) == 0 {
			m.hiccups[random.IntN(5)] = true
		}
		truth := math.Inf(1)
		for _, rate := range limits {
			truth = min(truth, rate)
		}
		done := m.search(t, s)
		trials += len(done.Trials)
		named := limits[done.Limit()]
		if got := done.Rate(); got > truth || got < 0.985*truth || named == 0 || named > 1.03*truth {
			t.Fatalf("%+v under %g: found %g with limit %d, want %g\n%+v", m, s.Ceiling, got, done.Limit(), truth, done.Trials)
		}
	}
	if trials > 10*cases {
		t.Errorf("%d trials for %d searches", trials, cases)
	}
}

func TestSearchAllowsForASenderThatStalls(t *testing.T) {
	random, near := rand.New(rand.NewPCG(3, 4)), 0
	m := model{sender: 1e6, path: 1e5, queue: 1e3, receiver: 1e7, stalls: func() float64 { return max(0.3*random.Float64()-0.12, 0) }}
	for range 1000 {
		if rate := m.search(t, Search{Floor: 10}).Rate(); rate > m.path {
			t.Fatalf("found %g", rate)
		} else if rate > 0.98*m.path {
			near++
		}
	}
	if near < 950 {
		t.Errorf("%d of 1000 are within 2%%", near)
	}
}

func TestSearchBlamesASenderThatCannotRepeatItsBest(t *testing.T) {
	missed := 0.0
	m := model{sender: 1e6, path: 1e5, receiver: 1e7, stalls: func() float64 { defer func() { missed = 0.5 }(); return missed }}
	if s := m.search(t, Search{Floor: 10}); s.Limit() != LimitSender || len(s.Trials) > 1+maxLags {
		t.Errorf("limit %d after %+v", s.Limit(), s.Trials)
	}
}

func TestSearchLooksAboveTheMeanOfAStalledFlood(t *testing.T) {
	missed := 0.6
	m := model{sender: 1.1e5, path: 1e5, receiver: 1e7, stalls: func() float64 { defer func() { missed = 0 }(); return missed }}
	if s := m.search(t, Search{Floor: 10}); s.Rate() < 0.99*m.path {
		t.Errorf("found %g after %+v", s.Rate(), s.Trials)
	}
}

func TestSearchOnALossyPath(t *testing.T) {
	m := model{sender: 1e6, path: 1e5, receiver: 1e7, randomLoss: 0.01}
	if s := m.search(t, Search{Floor: 10}); s.Limit() != LimitLoss || s.Rate() > 100 {
		t.Errorf("allowing none: limit %d at %+v", s.Limit(), s.Best())
	}
	if s := m.search(t, Search{Floor: 10, Tolerance: 0.02}); s.Limit() != LimitPath || s.Rate() < 0.98e5 {
		t.Errorf("allowing 2%%: limit %d at %+v", s.Limit(), s.Best())
	}
	m.randomLoss = 1
	if s := m.search(t, Search{Floor: 10}); s.Rate() != 0 || len(s.Trials) > 3 {
		t.Errorf("with nothing arriving: %+v", s.Trials)
	}
}

package sim

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
)

// checkEvery is the virtual time between looks at the context.
const checkEvery = 20 * time.Millisecond

type network struct {
	Scenario
	clock
	spill     spill
	links     []*link
	flows     []*flow
	hosts     map[*Host]*host
	addresses netip.Addr // the last one given to a host
	err       error
}

// Run simulates s. It fails if s is invalid, if ctx ends, or if the engine
// breaks a connection or delivers a wrong byte. Runs may be concurrent.
func Run(ctx context.Context, s Scenario) (*Result, error) {
	if err := s.Check(); err != nil {
		return nil, err
	}
	s = s.withDefaults()
	r := &Result{Interval: s.Interval, Flows: make([]FlowResult, len(s.Flows)), Links: make([][]LinkSample, len(s.Links))}
	n := build(s, r)
	for end := s.Interval; end <= s.Duration; end += s.Interval {
		for n.now < end {
			n.runUntil(min(end, n.now+checkEvery))
			if n.err != nil {
				return nil, n.err
			}
			if err := ctx.Err(); err != nil {
				return nil, err
			}
		}
		n.sample(r)
	}
	return r, nil
}

// build gives each part random numbers of its own, so that adding one does not
// change the draws of the others.
func build(s Scenario, r *Result) *network {
	n := &network{Scenario: s, hosts: map[*Host]*host{}, addresses: netip.IPv4Unspecified()}
	random := func(kind uint64, i int) *rand.Rand {
		// PCG's streams are alike at first if their seeds are.
		mix := rand.NewPCG(s.Seed, kind<<32|uint64(i))
		return rand.New(rand.NewPCG(mix.Uint64(), mix.Uint64()))
	}
	for i, l := range s.Links {
		n.links = append(n.links, &link{Lane: netpath.NewLane(l, random(1, i).Uint64())})
	}
	for i, f := range s.Flows {
		n.addFlow(f, &r.Flows[i], random(2, i))
	}
	for i, c := range s.Cross {
		n.addSource(c, random(3, i))
	}
	return n
}

func (n *network) sample(r *Result) {
	r.Duration = n.now
	for _, f := range n.flows {
		f.result.Samples = append(f.result.Samples, f.sample())
	}
	for i, l := range n.links {
		l.sample.QueuePackets = l.Queued(n.now)
		r.Links[i] = append(r.Links[i], l.sample)
		l.sample = LinkSample{}
	}
}

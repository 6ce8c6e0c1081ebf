package cc

import "errors"

// Fixed sends at one rate whatever happens. It is for a circuit that is
// reserved for the connection, and starves other traffic anywhere else.
type Fixed struct {
	// BitsPerSecond (key rate) counts IP packets. It is required.
	BitsPerSecond float64
}

func (s *Fixed) params() []param { return []param{bitRate("rate", &s.BitsPerSecond)} }

// Factory checks the parameters and returns a maker of such controllers.
func (s Fixed) Factory() (Factory, error) {
	if err := settle("fixed", s.params()); err != nil {
		return nil, err
	}
	if s.BitsPerSecond == 0 {
		return nil, errors.New("fixed: the rate is missing: write, for example, fixed:rate=800M")
	}
	return func() Controller { return fixed(s) }, nil
}

type fixed Fixed

func (fixed) Name() string { return "fixed" }

func (c fixed) Start(p Path) Decision {
	return Decision{Rate: packetRate(c.BitsPerSecond, p.PacketBytes)}
}

func (c fixed) Update(f *Feedback) Decision {
	return Decision{Rate: packetRate(c.BitsPerSecond, f.PacketBytes)}
}

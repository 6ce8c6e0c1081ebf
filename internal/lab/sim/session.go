package sim

import (
	"context"
	"errors"
	"time"

	"github.com/xdpudt/xdpudt/cc"
)

// ErrOver means that a Session has reached its scenario's Duration.
var ErrOver = errors.New("the simulated time is up")

// Session is a scenario that its caller runs step by step, in the role of the
// application on the first flow. That flow sends only what it is told to.
type Session struct {
	network *network
	flow    *flow
}

// Open starts s, whose first flow must start at once.
func Open(s Scenario) (*Session, error) {
	if err := s.Check(); err != nil {
		return nil, err
	}
	if len(s.Flows) == 0 || s.Flows[0].Start != 0 {
		return nil, errors.New("a session needs a flow that starts at once")
	}
	s = s.withDefaults()
	s.Flows[0].Packets = 1 // a greeting, since zero would mean no end
	n := build(s, &Result{Flows: make([]FlowResult, len(s.Flows))})
	n.runUntil(1)
	return &Session{n, n.flows[0]}, n.err
}

// Now is the simulated time.
func (s *Session) Now() time.Duration { return s.network.now }

// Send writes more full packets, and puts the sender under a new controller.
func (s *Session) Send(packets int, controller cc.Controller) {
	f := s.flow
	if f.sender.conn == nil {
		return // the next Wait says why
	}
	f.Packets += int64(packets)
	f.sender.conn.SetController(f.sender.now(), controller)
	f.write()
	f.sender.wake()
}

// Received reports whether all that was written has arrived.
func (s *Session) Received() bool {
	if s.flow.receiver.conn != nil {
		s.flow.drain()
	}
	return s.flow.read == s.flow.Packets*payloadBytes
}

// Wait runs the network until done reports true. It asks every millisecond.
func (s *Session) Wait(ctx context.Context, done func() bool) error {
	for n := s.network; !done(); n.runUntil(n.now + time.Millisecond) {
		if err := errors.Join(n.err, ctx.Err()); err != nil {
			return err
		}
		if n.now >= n.Duration {
			return ErrOver
		}
	}
	return nil
}

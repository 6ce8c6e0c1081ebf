package bench

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/xdpudt/xdpudt"
)

// roster is the set of tests that a server is running.
type roster struct {
	limits Limits
	oneOff bool

	mu       sync.Mutex
	seats    map[string]*seat // by cookie
	admitted int
	closed   bool
}

// seat is one test's place on the roster.
type seat struct {
	cookie  string
	number  int
	rate    xdpudt.BitRate // its part of Limits.Rate
	overlap atomic.Bool
	joiners chan joiner
	joined  []bool // by stream index; guarded by the roster's lock
	onLeave func()
}

// joiner is a stream on its way to its test.
type joiner struct {
	index int
	conn  channel
}

func (r *roster) admit(o Options, cookie string) (*seat, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch most := cmp.Or(r.limits.Clients, defaultMaxClients); {
	case r.closed:
		return nil, errors.New("the server is busy: it runs only one test (-1)")
	case len(r.seats) >= most:
		return nil, fmt.Errorf("the server is busy: it is at its limit of tests at once (%d); try again later", most)
	case len(r.seats) > 0 && o.ServerCPU != nil:
		return nil, errors.New("the server is busy: it cannot change its CPU (-A) during another test; try again later")
	}
	var taken xdpudt.BitRate
	for _, other := range r.seats {
		taken += other.rate
	}
	rate, err := r.limits.grant(o, taken)
	if err != nil {
		return nil, err
	}
	r.admitted++
	r.closed = r.oneOff
	s := &seat{cookie: cookie, number: r.admitted, rate: rate, joiners: make(chan joiner, o.conns()), joined: make([]bool, o.conns())}
	for _, other := range r.seats {
		other.overlap.Store(true)
		s.overlap.Store(true)
	}
	if r.seats == nil {
		r.seats = make(map[string]*seat)
	}
	r.seats[cookie] = s
	return s, nil
}

// deliver hands a stream to its test, or reports that no test awaits it.
func (r *roster) deliver(cookie string, j joiner) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.seats[cookie]
	if s == nil || j.index >= len(s.joined) || s.joined[j.index] {
		return false
	}
	s.joined[j.index] = true
	s.joiners <- j
	return true
}

func (r *roster) leave(s *seat) {
	if s.onLeave != nil {
		s.onLeave()
	}
	r.mu.Lock()
	delete(r.seats, s.cookie)
	r.mu.Unlock()
	close(s.joiners)
	for j := range s.joiners {
		_ = j.conn.Abort() // the test ended before it took the stream
	}
}

// closeIfUnused admits no more tests if there has been none, and says so.
func (r *roster) closeIfUnused() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = r.closed || r.admitted == 0
	return r.admitted == 0
}

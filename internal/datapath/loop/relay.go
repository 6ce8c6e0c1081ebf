package loop

import (
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// relayTime bounds a relay. Readers that need longer are better off side by side.
const relayTime = 200 * time.Microsecond

// Reader is a goroutine that waits for a request or an answer.
type Reader interface {
	// Resume wakes it, or reports false if it has gone on already. If r is not
	// nil, the first thing that it does is r.Pass.
	Resume(r *Relay) bool
}

// Relay wakes a turn's readers one after another, and then whoever took the turn. Go runs a
// goroutine next on the P that woke it, so they all stay on one core, with the
// connections in its cache. What they write waits for the loop's next turn, in
// which one system call carries it all.
type Relay struct {
	// These belong to whoever is to pass next.
	line []Reader
	next int

	taken atomic.Bool
	until atomic.Int64 // zero between relays
	done  chan struct{}
}

// Enlist has r woken once the turn is over. It is for a Handler.
func (p *Port) Enlist(r Reader) { p.loop.readers = append(p.loop.readers, r) }

// wakeReaders ends a turn that no relay follows.
func (l *Loop) wakeReaders() {
	for _, r := range l.readers {
		r.Resume(nil)
	}
	clear(l.readers)
	l.readers = l.readers[:0]
}

// prepareRelay ends a turn whose taker will take the next, and reports whether it is to run a relay first.
func (l *Loop) prepareRelay() bool {
	if len(l.readers) == 0 || l.options.Pin || l.options.Spin || l.relay.taken.Swap(true) {
		l.wakeReaders()
		return false
	}
	if len(l.readers) > 1 {
		l.muteLone()
	}
	r := &l.relay
	r.line, r.next, l.readers = l.readers, 0, r.line[:0]
	r.until.Store(int64(mono.Now() + relayTime))
	return true
}

// run needs no lock held.
func (r *Relay) run() {
	r.Pass()
	<-r.done
	r.taken.Store(false)
}

// running reports whether the loop is about to take a turn.
func (r *Relay) running() bool {
	until := r.until.Load()
	return until != 0 && mono.Now() < time.Duration(until)
}

// Pass wakes the next in line. It needs no lock held.
func (r *Relay) Pass() {
	heir := r
	if !r.running() {
		heir = nil
	}
	for r.next < len(r.line) {
		reader := r.line[r.next]
		r.line[r.next] = nil
		if r.next++; reader.Resume(heir) && heir != nil {
			return
		}
	}
	r.until.Store(0)
	r.done <- struct{}{}
}

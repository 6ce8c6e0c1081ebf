package engine

import (
	"bytes"
	"container/heap"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/host"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// steady is a controller that ignores everything, so that tests see the
// protocol alone.
type steady cc.Decision

func (steady) Name() string                      { return "steady" }
func (s steady) Start(cc.Path) cc.Decision       { return cc.Decision(s) }
func (s steady) Update(*cc.Feedback) cc.Decision { return cc.Decision(s) }

// setup describes two connected ends and the path between them.
type setup struct {
	seed                 uint64
	rtt                  time.Duration
	loss, copies, jitter float64 // shares of the packets, both ways
	burst                int     // packets that each loss takes with it
	isn                  wire.Seq
	plain, messages      bool
	payload, window      int
	memory               int64
	controller           cc.Factory
	peerTimeout, linger  time.Duration
	scratch              []byte // for reads, if many pairs are to share it
}

type flight struct {
	at   time.Duration
	id   int
	to   *end
	data []byte
}

type flights []flight

func (f flights) Len() int { return len(f) }
func (f flights) Less(i, j int) bool {
	return f[i].at < f[j].at || f[i].at == f[j].at && f[i].id < f[j].id
}
func (f flights) Swap(i, j int) { f[i], f[j] = f[j], f[i] }
func (f *flights) Push(x any)   { *f = append(*f, x.(flight)) }
func (f *flights) Pop() any {
	last := (*f)[len(*f)-1]
	*f = (*f)[:len(*f)-1]
	return last
}

// end is a Conn with an application on top.
type end struct {
	*Conn
	pair  *pair
	peer  *end
	quota host.Quota

	toWrite  []byte
	then     func() // runs once toWrite is written
	writeErr error
	paused   bool // the reader
	got      []byte
	messages [][]byte
	readErr  error

	// filter sees each packet that this end sends, and returns false to drop it.
	filter     func(h wire.Header, body []byte) bool
	refuse     func() bool // back-pressure
	withoutGSO bool        // during a Transmit
	// spoils reports whether a Transmit that sent so many data packets loses all it sent.
	spoils  func(packets int) bool
	packets int
	losing  int
}

type pair struct {
	setup
	t       testing.TB
	rand    *rand.Rand
	now     time.Duration
	a, b    *end
	air     flights
	sent    int
	budgets [2]*buffer.Budget
}

func newPair(t testing.TB, s setup) *pair {
	t.Helper()
	if s.rtt == 0 {
		s.rtt = 20 * time.Millisecond
	}
	if s.payload == 0 {
		s.payload = 1456
	}
	if s.window == 0 {
		s.window = 8192
	}
	if s.memory == 0 {
		s.memory = 1 << 30
	}
	if s.controller == nil {
		s.controller = func() cc.Controller { return steady{Rate: 10000} }
	}
	if s.peerTimeout == 0 {
		s.peerTimeout = 10 * time.Second
	}
	p := &pair{setup: s, t: t, rand: rand.New(rand.NewPCG(s.seed, 1)), now: time.Hour}
	if p.scratch == nil {
		p.scratch = make([]byte, 1<<20)
	}
	p.budgets = [2]*buffer.Budget{buffer.NewSendBudget(s.memory), buffer.NewReceiveBudget(s.memory)}
	newEnd := func(peerID wire.SocketID) *end {
		return &end{pair: p, Conn: New(p.now, Config{
			Controller: s.controller(), PeerTimeout: s.peerTimeout, Linger: s.linger,
			SendBudget: p.budgets[0], ReceiveBudget: p.budgets[1],
		}, Session{
			PeerID: peerID, SendISN: s.isn, ReceiveISN: s.isn, PayloadBytes: s.payload,
			Window: s.window, PeerWindow: s.window, Messages: s.messages, Extended: !s.plain, RTT: s.rtt,
		})}
	}
	p.a, p.b = newEnd(2), newEnd(1)
	p.a.peer, p.b.peer = p.b, p.a
	return p
}

func (e *end) Send(head, body []byte) bool {
	p := e.pair
	if e.refuse != nil && e.refuse() {
		return false
	}
	e.packets++
	data := append(bytes.Clone(head), body...)
	h, rest, _ := wire.Parse(data)
	if len(rest) > max(p.payload, maxControlBytes) {
		p.t.Fatalf("a body of %d bytes exceeds the agreed %d", len(rest), p.payload)
	}
	if e.filter != nil && !e.filter(h, rest) {
		return true
	}
	if e.losing == 0 && p.rand.Float64() < p.loss/float64(1+p.burst) {
		e.losing = 1 + p.burst
	}
	if e.losing > 0 {
		e.losing--
		return true
	}
	for once := true; once || p.rand.Float64() < p.copies; once = false {
		delay := p.rtt / 2
		if p.rand.Float64() < p.jitter {
			delay += time.Duration(p.rand.Int64N(int64(p.rtt/2) + 1))
		}
		p.deliver(e.peer, data, delay)
	}
	return true
}

func (e *end) transmit() {
	p := e.pair
	e.withoutGSO = e.WithoutGSO(p.now)
	before := p.sent
	if packets := e.Transmit(p.now, e, e.quota); e.spoils != nil && e.spoils(packets) {
		p.air = slices.DeleteFunc(p.air, func(f flight) bool { return f.id > before })
		heap.Init(&p.air)
	}
}

func (p *pair) deliver(to *end, data []byte, after time.Duration) {
	p.sent++
	heap.Push(&p.air, flight{p.now + after, p.sent, to, data})
}

// Read copies out as much of a stream as has arrived, which may be nothing.
func (c *Conn) Read(p []byte) (int, error) {
	read := 0
	for read < len(p) {
		data, err := c.Peek()
		if len(data) == 0 {
			if read > 0 {
				err = nil
			}
			return read, err
		}
		n := copy(p[read:], data)
		c.Consume(n)
		read += n
	}
	return read, nil
}

// serve plays the application, with writes and reads of random sizes.
func (e *end) serve() {
	p := e.pair
	size := func() int { return 1 + p.rand.IntN(1<<p.rand.IntN(18)) }
	for len(e.toWrite) > 0 && e.writeErr == nil && e.Writable() {
		var n int
		n, e.writeErr = e.Write(e.toWrite[:min(size(), len(e.toWrite))])
		e.toWrite = e.toWrite[n:]
	}
	if then := e.then; then != nil && (len(e.toWrite) == 0 || e.writeErr != nil) {
		e.then = nil
		then()
	}
	if p.messages && !e.paused && !e.Readable() {
		e.AwaitMessage()
	}
	for !e.paused && e.readErr == nil && e.Readable() {
		var n int
		if p.messages {
			if n, e.readErr = e.ReadMessage(p.scratch); n > 0 {
				e.messages = append(e.messages, bytes.Clone(p.scratch[:n]))
			}
			continue
		}
		n, e.readErr = e.Read(p.scratch[:size()])
		e.got = append(e.got, p.scratch[:n]...)
	}
}

// run advances virtual time until done or for at most limit, and reports whether done.
func (p *pair) run(limit time.Duration, done func() bool) bool {
	p.t.Helper()
	deadline := p.now + limit
	for spins := 0; ; spins++ {
		for _, e := range [...]*end{p.a, p.b} {
			e.serve()
			if e.NextWake() <= p.now {
				e.transmit()
				e.serve()
			}
		}
		if done != nil && done() {
			return true
		}
		next := min(p.a.NextWake(), p.b.NextWake())
		if len(p.air) > 0 && p.air[0].at <= next && p.air[0].at <= deadline {
			f := heap.Pop(&p.air).(flight)
			p.now, spins = max(p.now, f.at), 0
			f.to.Receive(p.now, &Input{Data: f.data, At: p.now})
			continue
		}
		switch {
		case next > deadline:
			p.now = deadline
			return false
		case next > p.now:
			p.now, spins = next, 0
		case spins > 10000:
			p.t.Fatalf("the engine asks to be woken but does nothing: a %v, b %v", p.a.NextWake()-p.now, p.b.NextWake()-p.now)
		}
	}
}

func (p *pair) must(limit time.Duration, what string, done func() bool) {
	p.t.Helper()
	if !p.run(limit, done) {
		p.t.Fatalf("%s did not happen within %v\na: %v %+v\nb: %v %+v", what, limit,
			p.a.Err(), p.a.Stats(p.now), p.b.Err(), p.b.Stats(p.now))
	}
}

func (p *pair) payloadOf(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(p.rand.Uint32()), byte(n)}).Read(data)
	return data
}

// sendAndClose has a write n bytes and close. It returns the bytes.
func (p *pair) sendAndClose(n int) []byte {
	data := p.payloadOf(n)
	p.a.toWrite, p.a.then = data, func() { p.a.Close(p.now) }
	return data
}

// finish checks that data reaches b whole, that a knows it, and that both end cleanly.
func (p *pair) finish(data []byte, limit time.Duration) {
	p.t.Helper()
	p.must(limit, "the end of the stream", func() bool { return p.b.readErr != nil })
	if !errors.Is(p.b.readErr, io.EOF) || !bytes.Equal(p.b.got, data) {
		p.t.Fatalf("read %d of %d bytes, equal %v, then %v", len(p.b.got), len(data), bytes.Equal(p.b.got, data), p.b.readErr)
	}
	p.b.Close(p.now)
	p.must(time.Minute, "closing", func() bool { return p.a.Done() && p.b.Done() })
	if err := errors.Join(p.a.writeErr, p.a.DeliveryErr(), p.b.DeliveryErr()); err != nil {
		p.t.Fatalf("all arrived, yet the sender reports %v", err)
	}
	p.checkFreed()
}

func (p *pair) checkFreed() {
	p.t.Helper()
	if s, r := p.budgets[0].UsedBytes(), p.budgets[1].UsedBytes(); s != 0 || r != 0 {
		p.t.Fatalf("closed connections still hold %d bytes to send and %d received", s, r)
	}
}

// dropData returns a filter that drops each listed packet, once for each time it is listed.
func (p *pair) dropData(numbers ...uint64) func(wire.Header, []byte) bool {
	left := map[wire.Seq]int{}
	for _, n := range numbers {
		left[p.isn.Add(n)]++
	}
	return func(h wire.Header, _ []byte) bool {
		if !h.IsData() || left[wire.Seq(h.Lead)] == 0 {
			return true
		}
		left[wire.Seq(h.Lead)]--
		return false
	}
}

func dropKind(kind wire.Kind, count int) func(wire.Header, []byte) bool {
	return func(h wire.Header, _ []byte) bool {
		if h.IsData() || h.Kind() != kind || count == 0 {
			return true
		}
		count--
		return false
	}
}

func dropAll(wire.Header, []byte) bool { return false }

// bothDialects runs a test with and without xdpudt's extensions.
func bothDialects(t *testing.T, test func(t *testing.T, plain bool)) {
	t.Helper()
	t.Run("extended", func(t *testing.T) { test(t, false) })
	t.Run("plain", func(t *testing.T) { test(t, true) })
}

//go:build !xdpudt_portable

package loop

import (
	"bytes"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/udplink"
)

// parlour is a link with one reader, who is called when a datagram says "you".
type parlour struct {
	*testing.T
	port   *Port
	remove func()
	peer   net.Conn
	task   Task
	reader Attendant
	// attended tells, for each datagram, whether a reader had the link.
	attended chan bool
}

func newParlour(t *testing.T) *parlour {
	t.Helper()
	socket, err := udplink.Open(netip.MustParseAddrPort("127.0.0.1:0"), udplink.Options{})
	if err != nil {
		t.Fatal(err)
	}
	r, pool := &parlour{T: t, attended: make(chan bool, 10_000)}, new(Pool)
	if r.port, err = pool.Add(Options{}, socket, r); err != nil {
		t.Fatal(err)
	}
	if r.peer, err = net.Dial("udp", socket.Addr().String()); err != nil {
		t.Fatal(err)
	}
	r.task.Init(turnFunc(func(time.Duration, *Port) time.Duration { return never }), r.port)
	r.remove = func() { pool.Remove(r.port); r.remove = func() {} }
	t.Cleanup(func() {
		r.remove()
		_, _ = r.peer.Close(), socket.Close()
	})
	return r
}

func (r *parlour) Handle(_ time.Duration, p *Port, batch []link.Packet) {
	for _, packet := range batch {
		if string(packet.Data) == "you" {
			r.reader.Call()
		}
		r.attended <- p.attended
	}
}

func (*parlour) LinkFailed(error) {}

// say sends a datagram, and reports whether a reader had the link when it came.
func (r *parlour) say(text string) bool {
	r.Helper()
	if _, err := r.peer.Write([]byte(text)); err != nil {
		r.Fatal(err)
	}
	return await(r.T, "the datagram's arrival", r.attended)
}

func (r *parlour) locked(f func(*Loop) bool) bool {
	r.port.loop.mu.Lock()
	defer r.port.loop.mu.Unlock()
	return f(r.port.loop)
}

// seat returns once the reader attends. The channel is closed when it stops.
func (r *parlour) seat() <-chan struct{} {
	r.Helper()
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); {
		left := make(chan struct{})
		r.reader.Expect()
		go func() {
			defer close(left)
			r.reader.Attend(&r.task)
		}()
		for refused := false; !refused; {
			select {
			case <-left:
				refused = true
			case <-time.After(time.Millisecond):
				if r.locked(func(*Loop) bool { return r.port.attended }) {
					return left
				}
			}
		}
	}
	r.Fatal("the reader was never admitted")
	return nil
}

func TestAnAttendantServesTheLinkAndHandsItBack(t *testing.T) {
	r := newParlour(t)
	for range 20 {
		left := r.seat()
		if !r.say("another") || !r.say("you") {
			t.Fatal("the reader left before it was called")
		}
		await(t, "the reader's return", left)
		if r.say("later") {
			t.Fatal("the reader kept the link")
		}
	}
}

func TestTimersRunWhileAReaderAttends(t *testing.T) {
	r := newParlour(t)
	left := r.seat()
	var timer Task
	var due time.Duration
	timer.Init(turnFunc(func(now time.Duration, _ *Port) time.Duration {
		if due == 0 {
			due = now + time.Millisecond
		}
		if now < due {
			return due
		}
		r.reader.Call()
		return never
	}), r.port)
	timer.Wake()
	await(t, "the timer's call", left)
}

func TestACallBeforeAttendIsNotLost(t *testing.T) {
	r := newParlour(t)
	left := r.seat()
	r.reader.Call()
	await(t, "the reader's return", left)
	again := make(chan struct{})
	go func() {
		defer close(again)
		r.reader.Attend(&r.task)
	}()
	await(t, "the second return", again)
}

func TestRemovingALinkReleasesItsAttendant(t *testing.T) {
	r := newParlour(t)
	left := r.seat()
	r.remove()
	await(t, "the reader's return", left)
}

// Bulk traffic takes the link from the attendant and out of the poller's set.
// Both have to be undone when it ends.
func TestALinkIsWatchedAgainAfterBulkTraffic(t *testing.T) {
	r := newParlour(t)
	left := r.seat()
	const packets = 64 // within any socket buffer
	r.locked(func(*Loop) bool {
		r.port.moved = detachPackets
		for range packets {
			if _, err := r.peer.Write(make([]byte, 1200)); err != nil {
				t.Error(err)
			}
		}
		return true
	})
	await(t, "the reader's return", left)
	for range packets {
		await(t, "a bulk packet", r.attended)
	}
	for range 2 { // the first may find the link still active
		for r.locked(func(*Loop) bool { return r.port.active }) {
			time.Sleep(time.Millisecond)
		}
		r.locked(func(*Loop) bool { r.port.moved = detachPackets; return true })
		r.say("later")
	}
	left = r.seat()
	r.say("you")
	await(t, "the reader's return", left)
}

type emptyLink struct{ link.Link }

func (emptyLink) Recv([]link.Packet) (int, error) { return 0, nil }

func TestAPanicInACallersTurnCannotBeRecovered(t *testing.T) {
	const variable = "XDPUDT_TEST_PANIC_IN"
	l, task := new(Loop), new(Task) // with no goroutine, so the turn is the caller's
	port := &Port{loop: l, link: emptyLink{}}
	task.Init(turnFunc(func(time.Duration, *Port) time.Duration { panic("a faulty callback") }), port)
	task.WakeBy(port, 0)
	l.attendance = attendance{current: new(Attendant), port: port}
	turns := map[string]func(){"Run": task.Run, "Poll": l.Poll, "Attend": func() { l.serveAttendant(false) }}
	if turn := turns[os.Getenv(variable)]; turn != nil {
		defer func() { _ = recover() }()
		turn()
		return
	}
	for name := range turns {
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=1m")
		child.Env = append(os.Environ(), variable+"="+name)
		if out, err := child.CombinedOutput(); err == nil || !bytes.Contains(out, []byte("panic: a faulty callback")) {
			t.Errorf("%s: the process ended with %v and said:\n%s", name, err, out)
		}
	}
}

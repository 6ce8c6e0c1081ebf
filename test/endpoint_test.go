package test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
)

func TestBadConfigsNameTheField(t *testing.T) {
	for field, cfg := range map[string]xdpudt.Config{
		"XDPMode":      {Interface: "x", XDPMode: "fast"},
		"Interface":    {XDPMode: xdpudt.XDPCopy},
		"Network":      {Network: "tcp"},
		"MTU":          {MTU: 100},
		"DSCP":         {DSCP: 64},
		"SharedMemory": {SharedMemory: new(xdpudt.Memory)},
		"MaxRate":      {MaxRate: -1},
		"BufferBytes":  {BufferBytes: 10},
		"MemoryBytes":  {MemoryBytes: 10},
		"Backlog":      {Backlog: -1},
		"PeerTimeout":  {PeerTimeout: -1},
		"Allow":        {Allow: []netip.Prefix{{}}},
		"CPU":          {Tuning: xdpudt.Tuning{CPUs: []int{100_000}}},
		"nosuch0":      {Interface: "nosuch0"},
	} {
		if _, err := xdpudt.Listen("127.0.0.1:0", &cfg); err == nil || !strings.Contains(err.Error(), field) {
			t.Errorf("%s: %v", field, err)
		}
	}
	for _, addr := range []string{"", "127.0.0.1", "127.0.0.1:70000", "127.0.0.1:0"} {
		if _, err := xdpudt.Dial(t.Context(), addr, nil); err == nil {
			t.Errorf("dialled %q", addr)
		}
	}
}

func TestABusyPortIsAnErrorAndAClosedOneIsFree(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		l := must(b.tryListen(b.addr(b.freePort(t))))(t)
		_, err := b.tryListen(l.Addr().String())
		wantErr(t, err, syscall.EADDRINUSE)

		// Accepted connections outlive their listener.
		c, s := a.dial(t, l)
		check(t, l.Close())
		_, err = l.Accept()
		wantErr(t, err, net.ErrClosed)
		exchange(t, c, s)

		check(t, s.Shutdown(t.Context()))
		l = must(b.tryListen(l.Addr().String()))(t)
		check(t, l.Close())
	})
}

func TestAPortIsFreeAsCloseReturnsWhileItsLoopServesOthers(t *testing.T) {
	at := loopback()
	for range runtime.GOMAXPROCS(0) {
		at.open(t)
	}
	addr := at.addr(at.freePort(t))
	for range 200 {
		e := must(xdpudt.Open(addr, nil))(t)
		time.Sleep(100 * time.Microsecond) // so that the loop is asleep on it
		check(t, e.Close())
	}
}

func TestDialingNobodyTimesOut(t *testing.T) {
	silent := must(net.ListenPacket("udp", "127.0.0.1:0"))(t)
	defer silent.Close()
	addr := silent.LocalAddr().String()

	_, err := xdpudt.Dial(t.Context(), addr, &xdpudt.Config{DialTimeout: 30 * time.Millisecond})
	if ne, ok := errors.AsType[net.Error](err); !ok || !ne.Timeout() || !errors.Is(err, xdpudt.ErrUnreachable) {
		t.Errorf("after DialTimeout: %v", err)
	}
	_, err = xdpudt.Dial(within(t, 100*time.Millisecond), addr, nil)
	wantErr(t, err, context.DeadlineExceeded)

	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(10*time.Millisecond, cancel)
	_, err = xdpudt.Dial(ctx, addr, nil)
	wantErr(t, err, context.Canceled)
}

func TestOnePortListensAndDials(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		ends := []*xdpudt.Listener{a.listen(t), b.listen(t), a.listen(t)}
		for _, from := range ends {
			for _, to := range ends {
				c := must(from.Endpoint().Dial(t.Context(), to.Addr().String()))(t)
				s := must(to.AcceptConn(t.Context()))(t)
				exchange(t, c, s)
				if s.RemoteAddr().String() != from.Addr().String() {
					t.Errorf("dialled from %v, seen as %v", from.Addr(), s.RemoteAddr())
				}
				crossesTheLink := a.host != nil && (from == ends[1]) != (to == ends[1])
				if st := c.Stats(); (st.Path == xdpudt.PathXDP) != crossesTheLink {
					t.Errorf("%v to %v took path %s (%s)", from.Addr(), to.Addr(), st.Path, st.FallbackReason)
				}
			}
		}
	})
}

func TestRendezvous(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		ea, eb := a.open(t), b.open(t)
		var cb *xdpudt.Conn
		var errB error
		var wg sync.WaitGroup
		wg.Go(func() { cb, errB = eb.Rendezvous(t.Context(), ea.Addr().String()) })
		ca, err := ea.Rendezvous(t.Context(), eb.Addr().String())
		wg.Wait()
		check(t, errors.Join(err, errB))
		transfer(t, ca, cb, 1<<20)
		transfer(t, cb, ca, 1<<20)
	})
}

func TestLimitsRefuseAtOnce(t *testing.T) {
	for name, cfg := range map[string]xdpudt.Config{"Backlog": {Backlog: 2}, "MaxConns": {MaxConns: 2}} {
		t.Run(name, func(t *testing.T) {
			b := loopback()
			b.cfg = cfg
			l := b.listen(t)
			for range 2 {
				must(loopback().tryDial(t, l.Addr().String()))(t)
			}
			_, err := loopback().tryDial(t, l.Addr().String())
			wantErr(t, err, xdpudt.ErrRefused, map[string]error{"Backlog": xdpudt.ErrBacklogFull, "MaxConns": xdpudt.ErrTooManyConns}[name])
			check(t, must(l.AcceptConn(t.Context()))(t).Abort())
			must(loopback().tryDial(t, l.Addr().String()))(t)
			if st := l.Endpoint().Stats(); st.Refused == 0 || st.Accepted != 3 {
				t.Errorf("stats %+v", st)
			}
		})
	}
}

func TestAllowList(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		b.cfg.Allow = []netip.Prefix{netip.MustParsePrefix("fd00:dead::/32")}
		l, impatient := b.listen(t), a
		impatient.cfg.DialTimeout = 100 * time.Millisecond
		_, err := impatient.tryDial(t, l.Addr().String())
		wantErr(t, err, xdpudt.ErrUnreachable)
		eventually(t, "a denial is counted", func() bool { return l.Endpoint().Stats().Denied > 0 })

		b.cfg.Allow = append(b.cfg.Allow, netip.PrefixFrom(a.ip, 32))
		c, s := connect(t, a, b)
		exchange(t, c, s)
	})
}

// logBuffer is a log's destination that a test can read meanwhile.
type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logBuffer) has(text string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.buf.String(), text)
}

func TestFallbackSaysWhy(t *testing.T) {
	var log logBuffer
	a := loopback()
	a.cfg = xdpudt.Config{Interface: "nosuch0", Fallback: true, Logger: slog.New(slog.NewTextHandler(&log, nil))}
	c, s := connect(t, a, loopback())
	exchange(t, c, s)
	if st := c.Stats(); st.Path != xdpudt.PathUDP || !strings.Contains(st.FallbackReason, "nosuch0") {
		t.Errorf("path %s, reason %q", st.Path, st.FallbackReason)
	}
	check(t, s.Abort())
	eventually(t, "the reason and the reset are logged", func() bool { return log.has("nosuch0") && log.has("reset by peer") })
}

func TestEndpointShutdownDelivers(t *testing.T) {
	e, l := loopback().open(t), loopback().listen(t)
	c := must(e.Dial(t.Context(), l.Addr().String()))(t)
	must(c.Write(noise))(t)
	check(t, e.Shutdown(within(t, patience)))
	if got := must(io.ReadAll(must(l.Accept())(t)))(t); !bytes.Equal(got, noise) {
		t.Errorf("read %d of %d bytes", len(got), len(noise))
	}
	_, err := e.Dial(t.Context(), l.Addr().String())
	wantErr(t, err, net.ErrClosed)
	if st := e.Stats(); st.BytesAcked != uint64(len(noise)) || st.MemoryBytes != 0 {
		t.Errorf("stats %+v", st)
	}
}

// Only the upper bound is checked: a busy machine may always be slower.
func TestRateCapsAreNotExceeded(t *testing.T) {
	const rate, size = 40e6, 500_000
	for name, cfg := range map[string]xdpudt.Config{"each": {MaxRate: rate / 2}, "together": {EndpointMaxRate: rate}} {
		t.Run(name, func(t *testing.T) {
			a, l := loopback(), loopback().listen(t)
			a.cfg = cfg
			e, start := a.open(t), time.Now()
			var waits []func() error
			for range 2 {
				c := must(e.Dial(t.Context(), l.Addr().String()))(t)
				waits = append(waits, startTransfer(c, must(l.AcceptConn(t.Context()))(t), size))
			}
			check(t, errors.Join(waits[0](), waits[1]()))
			if got := 2 * size * 8 / time.Since(start).Seconds(); got > 1.15*rate {
				t.Errorf("%.0f bit/s under a cap of %.0f", got, rate)
			}
		})
	}
}

// resources counts what a closed endpoint must give back.
type resources struct{ goroutines, descriptors, mappings int }

func countResources() resources {
	fds, _ := os.ReadDir("/proc/self/fd")
	maps, _ := os.ReadFile("/proc/self/maps")
	return resources{runtime.NumGoroutine(), len(fds), bytes.Count(maps, []byte("socket:"))}
}

func (r resources) within(o resources) bool {
	return r.goroutines <= o.goroutines && r.descriptors <= o.descriptors && r.mappings <= o.mappings
}

func TestOpeningAndClosingLeaksNothing(t *testing.T) {
	rounds := sized(400, 2000, 10_000)
	bothLinks(t, func(t *testing.T, a, b side) {
		before := countResources()
		l, keeper := b.listen(t), a.open(t) // which keeps a's device attached
		var wg sync.WaitGroup
		go func() {
			for {
				s, err := l.Accept()
				if err != nil {
					return
				}
				go func() {
					_, _ = io.Copy(s, s)
					_ = s.Close()
				}()
			}
		}()
		for worker := range 8 {
			wg.Go(func() {
				for i := worker; i < rounds && !t.Failed(); i += 8 {
					if err := churn(t.Context(), a, l.Addr().String(), i); err != nil {
						t.Errorf("round %d: %v", i, err)
					}
				}
			})
		}
		wg.Wait()
		other := b.listen(t)
		c, s := a.dial(t, other) // leaked frames would be missed here
		transfer(t, c, s, 8<<20)
		eventually(t, "the listener's connections end", func() bool { return l.Endpoint().Stats().Conns == 0 })
		if held := l.Endpoint().Stats().MemoryBytes; held != 0 {
			t.Errorf("%d bytes of buffers are still held", held)
		}
		check(t, errors.Join(c.Abort(), other.Endpoint().Close(), l.Endpoint().Close(), keeper.Close()))
		eventually(t, "resources return", func() bool { return countResources().within(before) })
	})
}

// churn makes one connection and ends it, with Close racing Read and Write in
// most rounds.
func churn(ctx context.Context, a side, addr string, round int) error {
	c, err := inside(a, func() (*xdpudt.Conn, error) { return xdpudt.Dial(ctx, addr, &a.cfg) })
	if err != nil {
		return err
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	if round%3 == 0 {
		return errors.Join(startTransfer(c, c, 5000)(), c.Shutdown(ctx))
	}
	wg.Go(func() { _, _ = c.Write(noise[:20_000]) })
	wg.Go(func() { _, _ = c.WriteTo(io.Discard) })
	runtime.Gosched()
	if round%3 == 1 {
		return c.Abort()
	}
	_ = c.Shutdown(ctx)
	return nil
}

func TestEveryAdmittedConnectionHasMemory(t *testing.T) {
	b := loopback()
	b.cfg.MemoryBytes = 1 << 20
	l := b.listen(t)
	var accepted []*xdpudt.Conn
	for len(accepted) <= 32 {
		c, err := loopback().tryDial(t, l.Addr().String())
		if err != nil {
			wantErr(t, err, xdpudt.ErrRefused, xdpudt.ErrNoMemory)
			break
		}
		must(c.Write([]byte{1}))(t)
		check(t, c.Flush(within(t, patience))) // so each holds a page, unread
		accepted = append(accepted, must(l.AcceptConn(t.Context()))(t))
	}
	if n := len(accepted); n < 16 || n > 32 {
		t.Fatalf("%d connections were admitted, where half of the memory is theirs and each takes 32 KiB", n)
	}
	check(t, accepted[0].Abort())
	c, s := loopback().dial(t, l)
	transfer(t, c, s, 1<<20)
}

// The writer first waits for its own ACKs, and then for memory that others hold.
func TestAWriterNoticesMemoryThatOthersFree(t *testing.T) {
	a := loopback()
	a.cfg = xdpudt.Config{Messages: true, PeerTimeout: time.Hour} // so that no keep-alive comes to its aid
	l := a.listen(t)
	a.cfg.MemoryBytes = 1 << 20
	e := a.open(t)
	var conns []*xdpudt.Conn
	for range 5 {
		conns = append(conns, must(e.Dial(t.Context(), l.Addr().String()))(t))
	}
	c, written := conns[0], make(chan error, 1)
	c.SetMaxRate(1000)
	must(c.Write(noise[:50_000]))(t)
	go func() { written <- c.WriteMessage(noise[:128<<10], xdpudt.MessageOptions{}) }()
	time.Sleep(30 * time.Millisecond) // for the writer to block
	c.SetMaxRate(0)
	check(t, c.Flush(within(t, patience)))
	time.Sleep(30 * time.Millisecond) // for the connection to fall quiet
	for _, other := range conns[1:] {
		check(t, other.Abort())
	}
	select {
	case err := <-written:
		check(t, err)
	case <-time.After(15 * time.Second):
		t.Fatal("the writer was never woken")
	}
}

func TestAnEndpointThatDoesNotListenRefuses(t *testing.T) {
	_, err := loopback().tryDial(t, loopback().open(t).Addr().String())
	wantErr(t, err, xdpudt.ErrNotListening, xdpudt.ErrRefused, syscall.ECONNREFUSED)
}

func TestLiftingTheEndpointCapFreesThoseWhoWait(t *testing.T) {
	e, l := loopback().open(t), loopback().listen(t)
	e.SetMaxRate(1000) // a packet every 12 s, so the last of these would wait for minutes
	var conns []*xdpudt.Conn
	for range 20 {
		c := must(e.Dial(t.Context(), l.Addr().String()))(t)
		must(c.Write(noise[:10_000]))(t)
		conns = append(conns, c)
	}
	e.SetMaxRate(1e9)
	ctx := within(t, patience)
	for _, c := range conns {
		check(t, c.Flush(ctx))
	}
}

package test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
)

var (
	programs  = flag.Uint64("programs", 150, "random programs to run on both TCP and xdpudt")
	firstSeed = flag.Uint64("first-program", 0, "the seed of the first")
)

// verb is what one end of a connection does in a step of a program.
type verb string

const (
	verbWrite      verb = "write"
	verbRead       verb = "read"
	verbCopy       verb = "copy in"         // by ReadFrom
	verbAwait      verb = "read meanwhile"  // while the peer writes
	verbExpire     verb = "pass deadlines"  // of both directions
	verbRenew      verb = "clear deadlines" // likewise
	verbCloseWrite verb = "close write"
	verbClose      verb = "close"
	verbInterrupt  verb = "close under a read"
	verbAbort      verb = "abort"
)

var verbs = []verb{
	verbWrite, verbWrite, verbWrite, verbWrite, verbCopy, verbRead, verbRead, verbRead, verbRead, verbRead, verbAwait,
	verbExpire, verbRenew, verbRenew, verbCloseWrite, verbClose, verbInterrupt, verbAbort,
}

type step struct {
	end   int
	verb  verb
	bytes int
}

// ending is an error as a portable program can tell it from others.
type ending string

const (
	endedWell    ending = "nil"
	endedEOF     ending = "EOF"
	endedTimeout ending = "timeout"
	endedClosed  ending = "closed"
	endedBroken  ending = "broken" // TCP's errno depends on which call notices first
)

func endingOf(err error) ending {
	switch {
	case err == nil:
		return endedWell
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return endedEOF
	case errors.Is(err, os.ErrDeadlineExceeded):
		return endedTimeout
	case errors.Is(err, net.ErrClosed):
		return endedClosed
	case errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE), errors.Is(err, syscall.ENOTCONN):
		return endedBroken
	default:
		return ending(err.Error())
	}
}

type outcome struct {
	bytes  int
	ending ending
}

// party is one end under a program.
type party struct {
	conn interface {
		net.Conn
		io.ReaderFrom
		CloseWrite() error
	}
	abort            func() error
	written, read    int
	expired          bool
	closed, aborted  bool
	closedWithUnread bool
	closedWrite      bool
}

// contestant is a connection on one of the transports.
type contestant struct {
	ends [2]party
	// settle waits until what an end has done has reached the other.
	settle func(end int)
}

// run waits for a read's bytes only as long as wait.
func (c *contestant) run(s step, wait time.Duration) outcome {
	p, peer := &c.ends[s.end], &c.ends[1-s.end]
	defer c.settle(s.end)
	switch s.verb {
	case verbWrite:
		return p.wrote(p.conn.Write(noise[p.written:][:s.bytes]))
	case verbCopy:
		n, err := p.conn.ReadFrom(io.LimitReader(bytes.NewReader(noise[p.written:]), int64(s.bytes)))
		return p.wrote(int(n), err)
	case verbRead:
		return p.readFull(s.bytes, wait)
	case verbAwait:
		all := peer.written - p.read + s.bytes
		return meanwhile(func() outcome { return p.readFull(all, wait) }, func() { c.run(step{1 - s.end, verbWrite, s.bytes}, 0) })
	case verbExpire, verbRenew:
		p.expired = s.verb == verbExpire
		return outcome{0, endingOf(p.conn.SetDeadline(map[bool]time.Time{true: time.Unix(1, 0)}[p.expired]))}
	case verbCloseWrite:
		p.closedWrite = true
		return outcome{0, endingOf(p.conn.CloseWrite())}
	case verbInterrupt:
		p.readFull(peer.written-p.read, patience)
		return meanwhile(func() outcome { return p.readFull(1, patience) }, func() { c.run(step{s.end, verbClose, 0}, 0) })
	default:
		if p.closed {
			return outcome{0, endingOf(p.conn.Close())}
		}
		p.closed, p.aborted, p.closedWithUnread = true, s.verb == verbAbort, c.unread(s.end)
		if p.aborted {
			return outcome{0, endingOf(p.abort())}
		}
		return outcome{0, endingOf(p.conn.Close())}
	}
}

func (c *contestant) unread(end int) bool { return c.ends[end].read < c.ends[1-end].written }

// meanwhile does something else once a call has had time to block.
func meanwhile(call func() outcome, other func()) outcome {
	done := make(chan outcome, 1)
	go func() { done <- call() }()
	time.Sleep(time.Millisecond)
	other()
	return <-done
}

func (p *party) wrote(n int, err error) outcome {
	p.written += n
	return outcome{n, endingOf(err)}
}

func (p *party) readFull(size int, wait time.Duration) outcome {
	if !p.expired {
		_ = p.conn.SetReadDeadline(time.Now().Add(wait))
	}
	got := make([]byte, size)
	n, err := io.ReadFull(p.conn, got)
	if !bytes.Equal(got[:n], noise[p.read:][:n]) {
		err = errors.New("wrong bytes")
	}
	if n > 0 {
		p.read += n
	}
	return outcome{n, endingOf(err)}
}

// difference returns the words with which docs/library.md owns up to two
// outcomes that differ, or nothing. The peer is TCP's.
func difference(s step, peer *party, tcp, ours outcome) string {
	reads := s.verb == verbRead || s.verb == verbAwait || s.verb == verbInterrupt
	writes := s.verb == verbWrite || s.verb == verbCopy
	is := func(a, b ending) bool { return tcp.ending == a && ours.ending == b }
	switch {
	case s.verb == verbCloseWrite && (peer.closed || peer.closedWrite) && (is(endedBroken, endedWell) || is(endedWell, endedBroken)):
		return "`CloseWrite` on a connection that has ended"
	case !peer.closed:
		return ""
	case reads && tcp.bytes == ours.bytes && !peer.aborted && is(endedBroken, endedEOF):
		return "A read after the peer closed with data unread"
	case reads && tcp.bytes == ours.bytes && peer.aborted && is(endedEOF, endedBroken):
		return "A second call after a reset"
	case writes && !peer.aborted && s.bytes > 128 && is(endedWell, endedBroken):
		return "The first write after the peer closed"
	case writes && peer.closedWithUnread && !peer.aborted && s.bytes <= 128 && is(endedBroken, endedWell):
		return "The first write after the peer closed with data unread"
	default:
		return ""
	}
}

func tcpContestant(t *testing.T, l net.Listener) *contestant {
	c := &contestant{settle: func(int) {}} // loopback delivers within the system call
	for i, conn := range []net.Conn{must(net.Dial("tcp", l.Addr().String()))(t), must(l.Accept())(t)} {
		tcp := conn.(*net.TCPConn)
		c.ends[i] = party{conn: tcp, abort: func() error { return errors.Join(tcp.SetLinger(0), tcp.Close()) }}
	}
	return c
}

func ourContestant(t *testing.T, e *xdpudt.Endpoint, l *xdpudt.Listener) *contestant {
	conns := [...]*xdpudt.Conn{must(e.Dial(t.Context(), l.Addr().String()))(t), must(l.AcceptConn(t.Context()))(t)}
	c := &contestant{}
	for i, conn := range conns {
		c.ends[i] = party{conn: conn, abort: conn.Abort}
	}
	c.settle = func(end int) {
		if _ = conns[end].Flush(t.Context()); c.ends[end].closed {
			eventually(t, "both ends finish", func() bool { return e.Stats().Conns+l.Endpoint().Stats().Conns == 0 })
		}
	}
	return c
}

// compare runs a program on both, and returns its trace if they differ in a way that the manual omits.
func compare(seed uint64, tcp, ours *contestant, manual string) error {
	r := rand.New(rand.NewPCG(seed, 3))
	var trace strings.Builder
	for range 4 + r.IntN(16) {
		s := step{r.IntN(2), verbs[r.IntN(len(verbs))], [...]int{0, 1, 128, 129, 1 + r.IntN(20_000)}[r.IntN(5)]}
		if peer := &tcp.ends[1-s.end]; s.verb == verbAwait && (peer.closed || tcp.ends[s.end].closed) {
			continue // the two would not have written the same
		}
		want, wait := tcp.run(s, 5*time.Millisecond), 5*time.Second
		if want.ending == endedTimeout {
			wait = 5 * time.Millisecond
		}
		got := ours.run(s, wait)
		fmt.Fprintf(&trace, "\n%v: TCP %v, xdpudt %v", s, want, got)
		if words := difference(s, &tcp.ends[1-s.end], want, got); got != want && (words == "" || !strings.Contains(manual, "| "+words+" |")) {
			if want.ending == endedTimeout || got.ending == endedTimeout {
				return fmt.Errorf("%s (%w)", &trace, os.ErrDeadlineExceeded)
			}
			return errors.New(trace.String())
		}
	}
	return nil
}

// A busy machine can make a short deadline pass early. Such a program is run again.
func TestRandomProgramsEndAsOnTCP(t *testing.T) {
	t.Parallel()
	manual := string(must(os.ReadFile("../docs/library.md"))(t))
	kernel := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer kernel.Close()
	e, l := loopback().open(t), loopback().listen(t)
	for seed := *firstSeed; seed < *firstSeed+*programs; seed++ {
		var err error
		for try := 0; try == 0 || errors.Is(err, os.ErrDeadlineExceeded) && try < 5; try++ {
			tcp, ours := tcpContestant(t, kernel), ourContestant(t, e, l)
			err = compare(seed, tcp, ours, manual)
			for i := range 2 {
				_, _ = tcp.ends[i].abort(), ours.ends[i].abort()
			}
		}
		if err != nil {
			t.Errorf("program %d:%v", seed, err)
		}
	}
}

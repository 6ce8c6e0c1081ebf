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

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt"
)

var (
	programs  = flag.Uint64("programs", 150, "random programs to run on both TCP and xdpudt")
	firstSeed = flag.Uint64("first-program", 0, "the seed of the first")
)

// tcpWindowBytes fit in the window that Linux starts with, so all that is written arrives.
const tcpWindowBytes = 50_000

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

// then joins the outcomes of two reads, of which the first failure counts.
func (o outcome) then(next outcome) outcome {
	if o.bytes += next.bytes; o.ending == endedWell {
		o.ending = next.ending
	}
	return o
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
	// settle waits until what each end has done has reached the other.
	settle func()
}

func (c *contestant) run(s step) outcome {
	defer c.settle()
	return c.take(s)
}

// take takes a step. Its outcome depends on no timing: a read has a short
// deadline only for bytes that can never come.
func (c *contestant) take(s step) outcome {
	p := &c.ends[s.end]
	switch s.verb {
	case verbWrite:
		return p.wrote(p.conn.Write(noise[p.written:][:s.bytes]))
	case verbCopy:
		n, err := p.conn.ReadFrom(io.LimitReader(bytes.NewReader(noise[p.written:]), int64(s.bytes)))
		return p.wrote(int(n), err)
	case verbRead:
		if !c.blocks(s.end, s.bytes) {
			return p.readFull(s.bytes, patience)
		}
		first := p.readFull(c.pending(s.end), patience)
		return first.then(p.readFull(s.bytes-first.bytes, time.Millisecond))
	case verbAwait:
		return c.readMeanwhile(s.end, s.bytes, step{1 - s.end, verbWrite, s.bytes})
	case verbInterrupt:
		return c.readMeanwhile(s.end, 1, step{s.end, verbClose, 0})
	case verbExpire, verbRenew:
		p.expired = s.verb == verbExpire
		return outcome{0, endingOf(p.conn.SetDeadline(map[bool]time.Time{true: time.Unix(1, 0)}[p.expired]))}
	case verbCloseWrite:
		p.closedWrite = true
		return outcome{0, endingOf(p.conn.CloseWrite())}
	default:
		if p.closed {
			return outcome{0, endingOf(p.conn.Close())}
		}
		p.closed, p.aborted, p.closedWithUnread = true, s.verb == verbAbort, c.pending(s.end) > 0
		if p.aborted {
			return outcome{0, endingOf(p.abort())}
		}
		return outcome{0, endingOf(p.conn.Close())}
	}
}

// pending counts the bytes that an end has been sent and has not read.
func (c *contestant) pending(end int) int { return c.ends[1-end].written - c.ends[end].read }

// blocks reports whether a read of so many bytes has to wait for a later step.
func (c *contestant) blocks(end, bytes int) bool {
	p, peer := &c.ends[end], &c.ends[1-end]
	return bytes > c.pending(end) && !p.expired && !p.closed && !peer.closed && !peer.closedWrite
}

// readMeanwhile reads all that is pending, and then more while another step is
// taken. If that read blocks, its outcome is the same whichever comes first.
func (c *contestant) readMeanwhile(end, more int, other step) outcome {
	p := &c.ends[end]
	first := p.readFull(c.pending(end), patience)
	if !c.blocks(end, c.pending(end)+more) {
		defer c.take(other)
		return first.then(p.readFull(more, patience))
	}
	got, done := make([]byte, more), make(chan error, 1)
	_ = p.conn.SetReadDeadline(time.Now().Add(patience))
	go func() {
		n, err := io.ReadFull(p.conn, got)
		got = got[:n]
		done <- err
	}()
	time.Sleep(time.Millisecond) // so that the read is usually the first
	if c.take(other); c.blocks(end, more) {
		_ = p.conn.SetReadDeadline(time.Now())
	}
	err := <-done
	return first.then(p.received(got, err))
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
	return p.received(got[:n], err)
}

func (p *party) received(got []byte, err error) outcome {
	if !bytes.HasPrefix(noise[p.read:], got) {
		err = errors.New("wrong bytes")
	}
	p.read += len(got)
	return outcome{len(got), endingOf(err)}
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
	c := &contestant{}
	for i, conn := range []net.Conn{must(net.Dial("tcp", l.Addr().String()))(t), must(l.Accept())(t)} {
		tcp := conn.(*net.TCPConn)
		c.ends[i] = party{conn: tcp, abort: func() error { return errors.Join(tcp.SetLinger(0), tcp.Close()) }}
	}
	// A child of another test, between fork and exec, delays a socket's close.
	c.settle = func() {
		for i := range c.ends {
			eventually(t, "TCP settles", func() bool { return c.ends[i].closed || tcpKnows(t, c, i) })
		}
	}
	return c
}

// tcpKnows reports whether an open end has had all that its peer owes it.
func tcpKnows(t *testing.T, c *contestant, end int) bool {
	p, peer := &c.ends[end], &c.ends[1-end]
	var state uint8
	var queued int
	check(t, must(p.conn.(syscall.Conn).SyscallConn())(t).Control(func(fd uintptr) {
		state = must(unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO))(t).State
		queued = must(unix.IoctlGetInt(int(fd), unix.SIOCINQ))(t)
	}))
	switch {
	case state == unix.BPF_TCP_CLOSE:
		return true
	case peer.aborted, peer.closed && c.pending(1-end) > 0:
		return false // a reset is on its way
	case peer.closed, peer.closedWrite:
		return state == unix.BPF_TCP_CLOSE_WAIT
	default:
		return queued == c.pending(end)
	}
}

func ourContestant(t *testing.T, e *xdpudt.Endpoint, l *xdpudt.Listener) *contestant {
	var conns [2]*xdpudt.Conn
	conns[0], conns[1] = dialFrom(t, e, l)
	c := &contestant{}
	for i, conn := range conns {
		c.ends[i] = party{conn: conn, abort: conn.Abort}
	}
	c.settle = func() {
		if _, _ = conns[0].Flush(t.Context()), conns[1].Flush(t.Context()); c.ends[0].closed || c.ends[1].closed {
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
		if s.verb != verbRead && tcp.pending(1-s.end)+s.bytes > tcpWindowBytes {
			s.bytes = 0
		}
		want, got := tcp.run(s), ours.run(s)
		fmt.Fprintf(&trace, "\n%v: TCP %v, xdpudt %v", s, want, got)
		if words := difference(s, &tcp.ends[1-s.end], want, got); got != want && (words == "" || !strings.Contains(manual, "| "+words+" |")) {
			return errors.New(trace.String())
		}
	}
	return nil
}

func TestRandomProgramsEndAsOnTCP(t *testing.T) {
	t.Parallel()
	manual := string(must(os.ReadFile("../docs/library.md"))(t))
	kernel := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer kernel.Close()
	e, l := loopback().open(t), loopback().listen(t)
	for seed := *firstSeed; seed < *firstSeed+*programs; seed++ {
		tcp, ours := tcpContestant(t, kernel), ourContestant(t, e, l)
		if err := compare(seed, tcp, ours, manual); err != nil {
			t.Errorf("program %d:%v", seed, err)
		}
		for i := range 2 {
			_, _ = tcp.ends[i].abort(), ours.ends[i].abort()
		}
	}
}

package test

import (
	"bytes"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
)

// Callers and their loop wake each other, and a caller may borrow the loop. These
// tests have callers stop at any moment.

// streamBytes are enough for a loop to read in batches.
const streamBytes = 24 << 20

func writeQuickly(c *xdpudt.Conn, bytes int) (err error) {
	for ; bytes > 0 && err == nil; bytes -= 100_000 {
		_, err = c.Write(noise[:min(bytes, 100_000)])
	}
	return err
}

func TestAStreamsTailLeavesWithoutAnotherCall(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		a.cfg.MTU = 1500
		c, s := connect(t, a, b)
		check(t, s.SetReadDeadline(time.Now().Add(patience)))
		r := rand.New(rand.NewPCG(1, 1))
		for range sized(2, 5, 100) {
			n, written := streamBytes+r.IntN(1<<20), make(chan error, 1)
			go func(n int) { written <- writeQuickly(c, n) }(n)
			for block := make([]byte, 100_000); n > 0; n -= len(block) {
				block = block[:min(n, len(block))]
				if must(io.ReadFull(s, block))(t); !bytes.Equal(block, noise[:len(block)]) {
					t.Fatalf("a block differs, %d bytes before the end", n)
				}
			}
			check(t, <-written)
		}
	})
}

func TestAPortIsServedWhateverItsStreamDoes(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		a.cfg.MTU = 1500
		e, l := a.open(t), b.listen(t)
		c, s := dialFrom(t, e, l)
		beat, echo := dialFrom(t, e, l)
		ended := make(chan error, 1)
		go func() { ended <- writeQuickly(c, math.MaxInt) }()
		for range sized(2, 5, 100) {
			read := make(chan error, 1)
			go func() {
				_, err := io.CopyN(io.Discard, s, streamBytes)
				read <- err
			}()
			exchange(t, beat, echo)
			check(t, <-read)
			exchange(t, beat, echo) // with the reader gone
		}
		check(t, c.SetWriteDeadline(time.Now()))
		wantErr(t, <-ended, os.ErrDeadlineExceeded)
		exchange(t, beat, echo)
	})
}

func TestEveryRequestOfACrowdIsAnswered(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		l := b.listen(t)
		const conns = 24
		failures := make(chan error, conns)
		for i := range conns {
			c, s := a.dial(t, l)
			go func() { _, _ = io.Copy(s, s) }()
			go func() { failures <- askImpatiently(c, rand.New(rand.NewPCG(uint64(i), 1))) }()
		}
		for range conns {
			check(t, <-failures)
		}
	})
}

// askImpatiently has deadlines end its waits just as the loop is to wake it.
func askImpatiently(c *xdpudt.Conn, r *rand.Rand) error {
	giveUp := time.Now().Add(patience)
	for range sized(30, 200, 20_000) {
		request := noise[r.IntN(1000):][:1+r.IntN(5000)]
		if _, err := c.Write(request); err != nil {
			return err
		}
		answer := make([]byte, len(request))
		for got := 0; got < len(answer); {
			_ = c.SetReadDeadline(time.Now().Add(time.Duration(r.IntN(2000)) * time.Microsecond))
			n, err := c.Read(answer[got:])
			if got += n; err != nil && (!os.IsTimeout(err) || time.Now().After(giveUp)) {
				return err
			}
		}
		if !bytes.Equal(answer, request) {
			return errors.New("an answer differs from its request")
		}
	}
	return nil
}

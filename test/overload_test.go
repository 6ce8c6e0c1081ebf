package test

import (
	"bytes"
	"errors"
	"io"
	"math"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
)

// peakOf watches a pool until the test ends, and fails it if the bound is passed.
func peakOf(t *testing.T, name string, used func() int64, limit int64) {
	var wg sync.WaitGroup
	var peak int64
	wg.Go(func() {
		for ; t.Context().Err() == nil; time.Sleep(time.Millisecond) {
			peak = max(peak, used())
		}
	})
	t.Cleanup(func() {
		wg.Wait()
		if t.Logf("%s held at most %d of %d MiB", name, peak>>20, limit>>20); peak > limit {
			t.Fail()
		}
	})
}

func bounded(t *testing.T, name string, limit int64) side {
	s := loopback()
	s.cfg.SharedMemory = xdpudt.NewMemory(limit)
	peakOf(t, name, s.cfg.SharedMemory.UsedBytes, limit)
	return s
}

// stallUploads starts n endless uploads, of which the listener's end reads so much.
func stallUploads(t testing.TB, e *xdpudt.Endpoint, l *xdpudt.Listener, n int, readBytes int64) (accepted []*xdpudt.Conn) {
	for range n {
		c, s := dialFrom(t, e, l)
		go func() {
			for err := error(nil); err == nil; {
				_, err = c.Write(noise)
			}
		}()
		must(io.CopyN(io.Discard, s, readBytes))(t)
		accepted = append(accepted, s)
	}
	return accepted
}

func TestStalledUploadsLeaveRoom(t *testing.T) {
	t.Parallel()
	n, limit := 300, int64(128<<20)
	if *fullSize {
		n, limit = 5000, xdpudt.DefaultMemoryBytes
	}
	for name, readBytes := range map[string]int64{"from the start": 0, "on the way": 300_000} {
		t.Run(name, func(t *testing.T) {
			e, l := bounded(t, "the client", limit).open(t), bounded(t, "the server", limit).listen(t)
			stalled := stallUploads(t, e, l, n, readBytes)
			c, s := dialFrom(t, e, l)
			transfer(t, c, s, 16<<20)
			for _, s := range stalled[n-5:] {
				got := make([]byte, len(noise)-int(readBytes))
				if must(io.ReadFull(s, got))(t); !bytes.Equal(got, noise[readBytes:]) {
					t.Fatal("an upload that had to wait is damaged")
				}
			}
		})
	}
}

func TestEveryMessageOfACrowdArrives(t *testing.T) {
	t.Parallel()
	n, size, limit := 60, 1_000_000, int64(8<<20)
	if *fullSize {
		n, size, limit = 1000, xdpudt.MaxMessageBytes, xdpudt.DefaultMemoryBytes
	}
	message := must(io.ReadAll(source(int64(size))))(t)
	// send has each client write the message twice.
	send := func(t *testing.T, a side) (accepted []*xdpudt.Conn) {
		b := bounded(t, "the server", limit)
		a.cfg.Messages, b.cfg.Messages = true, true
		e, l := a.open(t), b.listen(t)
		for range n {
			c := must(e.Dial(t.Context(), l.Addr().String()))(t)
			accepted = append(accepted, must(l.AcceptConn(t.Context()))(t))
			go func() {
				for range 2 {
					if _, err := c.Write(message); err != nil {
						_ = c.Abort() // which fails the reader
					}
				}
			}()
		}
		return accepted
	}
	receive := func(s *xdpudt.Conn) error {
		_ = s.SetReadDeadline(time.Now().Add(2 * patience))
		if _, err := s.Read(make([]byte, 1)); !errors.Is(err, io.ErrShortBuffer) {
			return err
		}
		got := make([]byte, size)
		if _, err := s.Read(got); err != nil || bytes.Equal(got, message) {
			return err
		}
		return errors.New("a message is damaged")
	}
	t.Run("all at once", func(t *testing.T) {
		results := make(chan error, n)
		for _, s := range send(t, bounded(t, "the client", limit)) {
			go func() { results <- errors.Join(receive(s), receive(s)) }()
		}
		for range n {
			check(t, <-results)
		}
	})
	t.Run("one reader for all", func(t *testing.T) {
		n = 30
		accepted := send(t, loopback())
		for i := range 2 * n {
			check(t, receive(accepted[n-1-i%n]))
		}
	})
}

func TestAReaderThatHasLeftHoldsUpNoMessage(t *testing.T) {
	t.Parallel()
	a, b := loopback(), bounded(t, "the server", 8<<20)
	a.cfg.Messages, b.cfg.Messages = true, true
	l, got := b.listen(t), make([]byte, len(noise))
	var abandoned []*xdpudt.Conn
	for range 8 {
		c, s := a.dial(t, l)
		check(t, s.SetReadDeadline(time.Now().Add(10*time.Millisecond)))
		_, err := s.Read(got)
		wantErr(t, err, os.ErrDeadlineExceeded)
		abandoned = append(abandoned, c)
	}
	time.Sleep(4 * time.Second) // well past the grace for a reader that polls
	for _, c := range abandoned {
		must(c.Write(noise))(t)
	}
	time.Sleep(100 * time.Millisecond)
	c, s := a.dial(t, l)
	must(c.Write(noise))(t)
	eventually(t, "a reader that polls gets its message", func() bool {
		check(t, s.SetReadDeadline(time.Now().Add(100*time.Microsecond)))
		n, _ := s.Read(got)
		return bytes.Equal(got[:n], noise)
	})
}

func TestUnreadMessagesLeaveTheirSenderRoom(t *testing.T) {
	t.Parallel()
	for _, size := range []int{40_000, len(noise)} {
		a, b := bounded(t, "the client", 16<<20), bounded(t, "the server", 16<<20)
		a.cfg.Messages, b.cfg.Messages = true, true
		e, l := a.open(t), b.listen(t)
		var accepted []*xdpudt.Conn
		for range 60 {
			c := must(e.Dial(t.Context(), l.Addr().String()))(t)
			accepted = append(accepted, must(l.AcceptConn(t.Context()))(t))
			go func() {
				for err := error(nil); err == nil; {
					_, err = c.Write(noise[:size])
				}
			}()
		}
		time.Sleep(100 * time.Millisecond) // for the memory to fill
		got := make([]byte, size)
		for _, s := range slices.Backward(accepted[55:]) {
			check(t, s.SetReadDeadline(time.Now().Add(patience)))
			for range 3 {
				if n := must(s.Read(got))(t); !bytes.Equal(got[:n], noise[:size]) {
					t.Fatal("a message is damaged")
				}
			}
		}
	}
}

func TestTheLongestMessageMayBeWrittenBeforeItIsRead(t *testing.T) {
	t.Parallel()
	a := bounded(t, "both ends", 1<<20)
	a.cfg.Messages = true
	c, s := connect(t, a, a)
	message, got := noise[:125_000], make([]byte, 1<<17)
	check(t, errors.Join(c.SetDeadline(time.Now().Add(patience)), s.SetDeadline(time.Now().Add(patience))))
	for range 20 {
		must(c.Write(message))(t)
		if n := must(s.Read(got))(t); !bytes.Equal(got[:n], message) {
			t.Fatal("a message is damaged")
		}
		c, s = s, c
	}
}

func TestTheLargestLimitsWork(t *testing.T) {
	t.Parallel()
	a := loopback()
	a.cfg = xdpudt.Config{BufferBytes: math.MaxInt, MemoryBytes: math.MaxInt64, MaxConns: math.MaxInt, Backlog: math.MaxInt}
	c, s := connect(t, a, a)
	transfer(t, c, s, 1<<20)
}

func TestSmallWritesTakeLittleRoom(t *testing.T) {
	t.Parallel()
	b := loopback()
	b.cfg.BufferBytes, b.cfg.SharedMemory = 1<<20, xdpudt.NewMemory(64<<20)
	c, s := connect(t, loopback(), b)
	const writes = 400 // far more than the buffer has slots
	for i := range writes {
		must(c.Write(noise[10*i:][:10]))(t)
		check(t, c.Flush(within(t, patience))) // so that each has a packet of its own
	}
	if used := b.cfg.SharedMemory.UsedBytes(); used > 200*writes {
		t.Errorf("%d writes of 10 bytes hold %d bytes", writes, used)
	}
	check(t, c.Close())
	if got := must(io.ReadAll(s))(t); !bytes.Equal(got, noise[:10*writes]) {
		t.Error("the stream is damaged")
	}
}

func TestOneBoundCoversTheEndpointsOfDial(t *testing.T) {
	t.Parallel()
	a, l := bounded(t, "the client", 1<<20), loopback().listen(t)
	a.cfg.MaxRate = 1000 // so that what is written stays
	var conns []*xdpudt.Conn
	for range 32 {
		conns = append(conns, must(a.tryDial(t, l.Addr().String()))(t))
	}
	if _, err := a.tryDial(t, l.Addr().String()); err == nil {
		t.Error("a connection was made that the bound has no promise for")
	}
	for _, c := range conns {
		go func() { _, _ = c.Write(noise) }()
	}
	eventually(t, "each holds its promise", func() bool { return a.cfg.SharedMemory.UsedBytes() == 512<<10 })
}

// BenchmarkBesideStalledUploads compares a new stream's rate before and after
// its two endpoints have got 5,000 stalled uploads. Use -benchtime 1x.
func BenchmarkBesideStalledUploads(b *testing.B) {
	for name, readBytes := range map[string]int64{"unread": 0, "read=1MB": 1e6} {
		b.Run(name, func(b *testing.B) {
			e, l := loopback().open(b), loopback().listen(b)
			rate := func() (bitsPerSecond float64) {
				const rounds, length = 4, 2 * time.Second
				for range rounds {
					c, s := dialFrom(b, e, l)
					var stop atomic.Bool
					time.AfterFunc(length, func() { stop.Store(true) })
					go func() {
						for !stop.Load() {
							_, _ = c.Write(noise)
						}
						_ = c.Close()
					}()
					began := time.Now()
					bitsPerSecond += 8 * float64(must(io.Copy(io.Discard, s))(b)) / time.Since(began).Seconds() / rounds
					check(b, s.Close())
				}
				return bitsPerSecond
			}
			alone := rate()
			stallUploads(b, e, l, 5000, readBytes)
			time.Sleep(3 * time.Second)
			idle := cpuTime()
			time.Sleep(4 * time.Second)
			b.ReportMetric(100*(cpuTime()-idle).Seconds()/4, "%core-stalled")
			beside := rate()
			b.ReportMetric(alone/1e9, "Gbit/s-alone")
			b.ReportMetric(100*beside/alone, "%-beside")
			b.ReportMetric(float64(l.Endpoint().Stats().MemoryBytes>>20), "server-MiB")
		})
	}
}

package probe

import (
	"cmp"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/capacity"
)

// Receiver is the end that asks for traffic and measures it.
type Receiver struct {
	conn *xdpudt.Conn
}

// Stats returns the connection's statistics.
func (r *Receiver) Stats() xdpudt.Stats { return r.conn.Stats() }

func (r *Receiver) fetch(trains, packets int, period time.Duration) ([]xdpudt.Arrival, error) {
	bytes := packets * r.conn.Stats().PayloadBytes
	return r.observe(2*trains*packets, 0, func() error {
		if err := (request{opTrains, uint32(trains), uint32(bytes), uint32(period.Microseconds())}).send(r.conn); err != nil {
			return err
		}
		_, err := io.CopyN(io.Discard, r.conn, int64(trains)*int64(bytes))
		return err
	})
}

// observe returns up to most packets that arrive during talk, from skip after the first on.
func (r *Receiver) observe(most int, skip time.Duration, talk func() error) ([]xdpudt.Arrival, error) {
	var mu sync.Mutex
	var first time.Duration
	// The room is fixed, so the loop never allocates and a flood cannot grow it.
	arrivals := make([]xdpudt.Arrival, 0, most)
	clear(arrivals[:most]) // or the loop would take the page faults
	r.conn.ObserveArrivals(func(a xdpudt.Arrival) {
		mu.Lock()
		defer mu.Unlock()
		if first = cmp.Or(first, a.User); a.User >= first+skip && len(arrivals) < cap(arrivals) {
			arrivals = append(arrivals, a)
		}
	})
	err := talk()
	r.conn.ObserveArrivals(nil)
	mu.Lock()
	defer mu.Unlock()
	return arrivals, err
}

// ping returns the peer's one byte.
func (r *Receiver) ping(count uint32) (byte, error) {
	var answer [1]byte
	err := request{Op: opPing, Count: count}.send(r.conn)
	if err == nil {
		_, err = io.ReadFull(r.conn, answer[:])
	}
	return answer[0], err
}

// RoundTrips times one-byte exchanges for about length, and returns them sorted.
func (r *Receiver) RoundTrips(length time.Duration) ([]time.Duration, error) {
	const fewest, most = 5, 1000
	var times []time.Duration
	for end := time.Now().Add(length); len(times) < fewest || len(times) < most && time.Now().Before(end); {
		start := time.Now()
		if _, err := r.ping(0); err != nil {
			return nil, err
		}
		times = append(times, time.Since(start))
	}
	slices.Sort(times)
	return times, nil
}

// Goodput has the peer send for length, at most MaxBulkTime, under the default
// controller. The first quarter is left out, as the time to get up to speed. It
// also returns the batches in which the packets came after that.
func (r *Receiver) Goodput(length time.Duration) (xdpudt.BitRate, capacity.Coalescence, error) {
	const sampled = 1 << 14
	var goodput xdpudt.BitRate
	arrivals, err := r.observe(sampled, length/4, func() (err error) {
		goodput, err = r.timeBulk(length)
		return err
	})
	var batches capacity.Aware
	for _, a := range new(clock).read(arrivals) {
		batches.Add(a)
	}
	return goodput, batches.Coalescence(), err
}

func (r *Receiver) timeBulk(length time.Duration) (xdpudt.BitRate, error) {
	start := time.Now()
	if err := (request{Op: opBulk, Micros: uint32(length.Microseconds())}).send(r.conn); err != nil {
		return 0, err
	}
	from, to, chunks := start, start, 0
	for chunk := make([]byte, bulkChunkBytes); ; {
		if _, err := io.ReadFull(r.conn, chunk[:1]); err != nil {
			return 0, err
		}
		if chunk[0] == 0 {
			return xdpudt.BitRate(8 * bulkChunkBytes * float64(chunks) / max(to.Sub(from), 1).Seconds()), nil
		}
		if _, err := io.ReadFull(r.conn, chunk[1:]); err != nil {
			return 0, err
		}
		if to, chunks = time.Now(), chunks+1; to.Sub(start) < length/4 {
			from, chunks = to, 0
		}
	}
}

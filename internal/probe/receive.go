package probe

import (
	"io"
	"slices"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt"
)

const (
	// trainTime is twelve of the longest usual coalescing timers.
	trainTime = 3 * time.Millisecond
	// Trains are a multiple of trainStep packets, so each has UDT's pairs in it.
	trainStep                = 16
	pilotTrains, pilotRounds = 3, 4
	minTrains, maxTrains     = 4, 24
	minPeriod                = 25 * time.Millisecond
	measureTime              = 2 * time.Second
)

// Receiver is the end that asks for traffic and measures it.
type Receiver struct {
	conn *xdpudt.Conn
}

// Stats returns the connection's statistics.
func (r *Receiver) Stats() xdpudt.Stats { return r.conn.Stats() }

// Trains has the peer send trains that suit the path, and returns their arrivals.
// Trains start short and grow until they outlast a coalescing timer, or until
// they overflow a queue.
func (r *Receiver) Trains() ([]xdpudt.Arrival, error) {
	packets, lasts := trainStep, time.Duration(0)
	for range pilotRounds {
		missed := r.conn.Stats().PacketsMissed
		arrivals, err := r.fetch(pilotTrains, packets, max(minPeriod, 2*lasts))
		if err != nil {
			return nil, err
		}
		gap := usualGap(arrivals)
		overflowed := 4*(r.conn.Stats().PacketsMissed-missed) > uint64(pilotTrains*packets)
		next := nextLength(packets, gap, overflowed)
		settled := next <= 2*packets
		if packets, lasts = next, time.Duration(next)*gap; settled {
			break
		}
	}
	// The path is busy a fifth of the time, unless it is very slow.
	period := max(minPeriod, min(5*lasts, 2*lasts+100*time.Millisecond))
	return r.fetch(min(max(int(measureTime/period), minTrains), maxTrains), packets, period)
}

func nextLength(packets int, gap time.Duration, overflowed bool) int {
	want := int(min(trainTime/max(gap, 1), time.Duration(4*packets), maxTrainPackets))
	if overflowed {
		want = min(want, packets/2)
	}
	return max(trainStep, (want+trainStep-1)/trainStep*trainStep)
}

// usualGap is the median over trains of the time per packet.
func usualGap(arrivals []xdpudt.Arrival) time.Duration {
	var gaps []time.Duration
	for first, i := 0, 1; i <= len(arrivals); i++ {
		if i < len(arrivals) && arrivals[i].Sent == arrivals[first].Sent {
			continue
		}
		if n := i - 1 - first; n >= trainStep/4 {
			gaps = append(gaps, (arrivals[i-1].At-arrivals[first].At)/time.Duration(n))
		}
		first = i
	}
	if len(gaps) == 0 {
		return trainTime // longer trains would fare no better
	}
	slices.Sort(gaps)
	return min(max(gaps[len(gaps)/2], 0), time.Second/trainStep)
}

func (r *Receiver) fetch(trains, packets int, period time.Duration) ([]xdpudt.Arrival, error) {
	var mu sync.Mutex
	// The room is fixed, so the loop never allocates and a flood cannot grow it.
	arrivals := make([]xdpudt.Arrival, 0, 2*trains*packets)
	r.conn.ObserveArrivals(func(a xdpudt.Arrival) {
		mu.Lock()
		defer mu.Unlock()
		if len(arrivals) < cap(arrivals) {
			arrivals = append(arrivals, a)
		}
	})
	defer r.conn.ObserveArrivals(nil)

	bytes := packets * r.conn.Stats().PayloadBytes
	err := request{opTrains, uint32(trains), uint32(bytes), uint32(period.Microseconds())}.send(r.conn)
	if err == nil {
		_, err = io.CopyN(io.Discard, r.conn, int64(trains)*int64(bytes))
	}
	mu.Lock()
	defer mu.Unlock()
	return slices.Clone(arrivals), err
}

// RoundTrips times one-byte exchanges for about length, and returns them sorted.
func (r *Receiver) RoundTrips(length time.Duration) ([]time.Duration, error) {
	const fewest, most = 5, 1000
	var times []time.Duration
	var answer [1]byte
	for end := time.Now().Add(length); len(times) < fewest || len(times) < most && time.Now().Before(end); {
		start := time.Now()
		if err := (request{Op: opPing}).send(r.conn); err != nil {
			return nil, err
		}
		if _, err := io.ReadFull(r.conn, answer[:]); err != nil {
			return nil, err
		}
		times = append(times, time.Since(start))
	}
	slices.Sort(times)
	return times, nil
}

// Goodput has the peer send for length, at most MaxBulkTime, under the default
// controller. The first quarter is left out, as the time to get up to speed.
func (r *Receiver) Goodput(length time.Duration) (xdpudt.BitRate, error) {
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

package probe

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"
	"unicode"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/capacity"
)

// Result is what a probe found. Its JSON is the command's output, and also
// travels from the server to the client.
type Result struct {
	Estimate
	// Timestamps, Path and Coalescence are those of the end that received.
	Timestamps  xdpudt.StampSource `json:"timestamps"`
	Path        xdpudt.Path        `json:"path"`
	Coalescence Coalescence        `json:"coalescence"`
	// PairMedian and PairMean had the same arrivals.
	PairMedian Estimate `json:"pair_median"`
	PairMean   Estimate `json:"pair_mean"`

	// Lossy is set if over a tenth of the packets were lost. If a policer did
	// that, the capacity is the rate of its bursts, not the rate that it allows.
	Lossy bool `json:"lossy"`

	Reverse     bool    `json:"reverse"`
	PacketBytes int     `json:"packet_bytes"`
	Bytes       uint64  `json:"bytes"`
	LostPackets uint64  `json:"lost_packets"`
	Seconds     float64 `json:"seconds"`
}

// Estimate is a capacity.Estimate whose figures are nil if it cannot tell.
type Estimate struct {
	Capacity *float64       `json:"capacity_bits_per_second"`
	Low      *float64       `json:"capacity_low_bits_per_second"`
	High     *float64       `json:"capacity_high_bits_per_second"`
	Basis    capacity.Basis `json:"basis"`
	Kept     int            `json:"samples_kept"`
	Samples  int            `json:"samples"`
}

// Coalescence is the receiver's batching, and the settings that it suggests.
// Either the timer ended batches, at between RxUsecsLow and RxUsecsHigh, or the
// frame limit did, at BatchPackets.
type Coalescence struct {
	Detected     bool    `json:"detected"`
	BatchPackets int     `json:"batch_packets"`
	HoldMicros   float64 `json:"hold_microseconds"`
	RxUsecsLow   int64   `json:"rx_usecs_low"`
	RxUsecsHigh  int64   `json:"rx_usecs_high"`
	BatchedShare float64 `json:"batched_share"`
}

func estimateOf(e capacity.Estimate) Estimate {
	out := Estimate{Basis: e.Basis, Kept: e.Kept, Samples: e.Samples}
	if e.Known() {
		out.Capacity, out.Low, out.High = &e.BitsPerSecond, &e.Low, &e.High
	}
	return out
}

func coalescenceOf(c capacity.Coalescence) Coalescence {
	out := Coalescence{Detected: c.Detected, BatchPackets: c.BatchPackets, BatchedShare: c.BatchedShare}
	if c.Hold > 0 {
		out.HoldMicros = float64(c.Hold) / float64(time.Microsecond)
		out.RxUsecsLow = (c.Hold - c.Hold/time.Duration(c.BatchPackets)).Microseconds()
		out.RxUsecsHigh = (c.Hold + time.Microsecond - 1).Microseconds()
	}
	return out
}

func (r *Receiver) measure() (Result, error) {
	arrivals, err := r.Trains()
	if err != nil {
		return Result{}, err
	}
	stats := r.Stats()
	result := analyse(arrivals, stats.Path)
	result.PacketBytes, result.Bytes, result.LostPackets = stats.MTU, stats.BytesReceived, stats.PacketsMissed
	result.Lossy = 10*stats.PacketsMissed > stats.PacketsReceived
	return result, nil
}

// KernelStamps names what stamps arrivals in the kernel on path.
func KernelStamps(path xdpudt.Path) xdpudt.StampSource {
	if path == xdpudt.PathXDP {
		return xdpudt.StampXDP
	}
	return xdpudt.StampSocket
}

// bestClock picks the clock nearest the wire that stamped most packets.
func bestClock(arrivals []xdpudt.Arrival, path xdpudt.Path) (xdpudt.StampSource, func(xdpudt.Arrival) time.Duration) {
	covers := func(stamp func(xdpudt.Arrival) time.Duration) bool {
		n := 0
		for _, a := range arrivals {
			if stamp(a) != 0 {
				n++
			}
		}
		return 2*n > len(arrivals)
	}
	if hardware := func(a xdpudt.Arrival) time.Duration { return a.Hardware }; covers(hardware) {
		return xdpudt.StampHardware, hardware
	}
	if kernel := func(a xdpudt.Arrival) time.Duration { return a.Kernel }; covers(kernel) {
		return KernelStamps(path), kernel
	}
	return xdpudt.StampUser, func(a xdpudt.Arrival) time.Duration { return a.User }
}

func analyse(arrivals []xdpudt.Arrival, path xdpudt.Path) Result {
	source, stamp := bestClock(arrivals, path)
	var all capacity.Panel
	for _, a := range arrivals {
		if a.At = stamp(a); a.At != 0 {
			all.Add(a.Arrival)
		}
	}
	return Result{
		Estimate:    estimateOf(all.Aware.Estimate()),
		Timestamps:  source,
		Path:        path,
		Coalescence: coalescenceOf(all.Aware.Coalescence()),
		PairMedian:  estimateOf(all.Median.Estimate()),
		PairMean:    estimateOf(all.Mean.Estimate()),
	}
}

func sendResult(w io.Writer, result Result) error {
	text, err := json.Marshal(result)
	if err != nil {
		return err
	}
	if err := (request{Op: opResult, Bytes: uint32(len(text))}).send(w); err != nil {
		return err
	}
	_, err = w.Write(text)
	return err
}

// readResult makes sure that a server's result is safe to print.
func readResult(r io.Reader) (Result, error) {
	var result Result
	if err := json.NewDecoder(r).Decode(&result); err != nil {
		return Result{}, fmt.Errorf("the server's result is unreadable: %w", err)
	}
	text := string(result.Timestamps) + string(result.Path)
	for _, e := range []Estimate{result.Estimate, result.PairMedian, result.PairMean} {
		text += string(e.Basis)
		if e.Capacity != nil && (e.Low == nil || e.High == nil) {
			return Result{}, fmt.Errorf("the server's estimate %g has no range", *e.Capacity)
		}
	}
	if strings.ContainsFunc(text, unicode.IsControl) {
		return Result{}, fmt.Errorf("the server's result has control characters in %.80q", text)
	}
	return result, nil
}

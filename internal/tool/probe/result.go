package probe

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"strings"
	"time"
	"unicode"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/internal/tool/probe/gauge"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// Result is what a probe found. Its JSON is the command's output, and also
// travels from the server to the client.
type Result struct {
	Estimate
	// AtLeast and AtMost are the capacity's range, or what is known of one that has
	// no figure. Zero means unknown.
	AtLeast float64 `json:"capacity_at_least_bits_per_second"`
	AtMost  float64 `json:"capacity_at_most_bits_per_second"`
	Method  Method  `json:"method"`
	// Warnings is empty if nothing was seen to disturb the probe.
	Warnings []gauge.Warning `json:"warnings"`
	// Policer is nil if none was found. A bucket beyond UnpolicedBytes would not have been.
	Policer        *Policer `json:"policer,omitempty"`
	UnpolicedBytes float64  `json:"unpoliced_bytes"`
	// CrossShare is always zero, and kept for the programs that read it. Traffic that
	// backs off does so before a probe can measure its share.
	CrossShare float64 `json:"cross_traffic_share"`

	// Timestamps, Path and Coalescence are those of the end that received.
	Timestamps  xdpudt.StampSource `json:"timestamps"`
	Path        xdpudt.Path        `json:"path"`
	Coalescence Coalescence        `json:"coalescence"`
	// PairMedian and PairMean had the same arrivals.
	PairMedian Estimate `json:"pair_median"`
	PairMean   Estimate `json:"pair_mean"`

	// Lossy warns that the path may allow less than its capacity: trains
	// overflowed or lost over a tenth of their packets, or streams found a policer.
	Lossy bool `json:"lossy"`

	Reverse     bool    `json:"reverse"`
	PacketBytes int     `json:"packet_bytes"`
	Bytes       uint64  `json:"bytes"`
	LostPackets uint64  `json:"lost_packets"`
	Seconds     float64 `json:"seconds"`
}

// Method is the kind of traffic that a probe used.
type Method string

// The methods. Only streams look for a policer, and give a range that covers bias.
const (
	ByStreams Method = "streams"
	ByTrains  Method = "trains"
)

// Policer is a token bucket that drops what exceeds it.
type Policer struct {
	Rate       float64 `json:"bits_per_second"`
	RateLow    float64 `json:"low_bits_per_second"`
	RateHigh   float64 `json:"high_bits_per_second"`
	Bucket     float64 `json:"bucket_bytes"`
	BucketLow  float64 `json:"bucket_low_bytes"`
	BucketHigh float64 `json:"bucket_high_bytes"`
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

func resultOf(f gauge.Finding, method Method) Result {
	r := Result{
		Estimate: estimateOf(f.Capacity), Method: method, Coalescence: coalescenceOf(f.Coalescence),
		PairMedian: estimateOf(f.PairMedian), PairMean: estimateOf(f.PairMean),
		AtLeast: f.Capacity.Low, UnpolicedBytes: math.Round(f.UnpolicedBytes), Lossy: f.Lossy,
		Warnings: append([]gauge.Warning{}, f.Warnings...), // never null
	}
	if !math.IsInf(f.Capacity.High, 0) {
		r.AtMost = f.Capacity.High
	}
	if p := f.Policer; p != nil {
		r.Policer = &Policer{
			p.Rate.Value, p.Rate.Low, p.Rate.High,
			math.Round(p.BucketBytes.Value), math.Floor(p.BucketBytes.Low), math.Ceil(p.BucketBytes.High),
		}
	}
	return r
}

// String gives the figure and its range.
func (e Estimate) String() string {
	if e.Capacity == nil {
		return "cannot tell"
	}
	return fmt.Sprintf("%s (%s to %s)", units.FormatRate(*e.Capacity), units.FormatRate(*e.Low), units.FormatRate(*e.High))
}

// String gives the rate and the bucket, with their ranges.
func (p Policer) String() string {
	return fmt.Sprintf("%s, with a bucket of %s (%s to %s)", Estimate{Capacity: &p.Rate, Low: &p.RateLow, High: &p.RateHigh},
		units.FormatSize(int64(p.Bucket)), units.FormatSize(int64(p.BucketLow)), units.FormatSize(int64(p.BucketHigh)))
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
	result := Result{Method: ByTrains} // which the first release does not say
	if err := json.NewDecoder(r).Decode(&result); err != nil {
		return Result{}, fmt.Errorf("the server's result is unreadable: %w", err)
	}
	text := string(result.Timestamps) + string(result.Path) + string(result.Method)
	for _, e := range []Estimate{result.Estimate, result.PairMedian, result.PairMean} {
		text += string(e.Basis)
		if e.Capacity != nil && (e.Low == nil || e.High == nil) {
			return Result{}, fmt.Errorf("the server's estimate %g has no range", *e.Capacity)
		}
	}
	for _, w := range result.Warnings {
		text += string(w)
	}
	if strings.ContainsFunc(text, unicode.IsControl) {
		return Result{}, fmt.Errorf("the server's result has control characters in %.80q", text)
	}
	if result.Warnings == nil {
		result.upgrade()
	}
	return result, nil
}

// unchecked is the warning of an older server's trains.
const unchecked gauge.Warning = "the server's release does not check its trains for signs of slots, a token bucket or other traffic"

// upgrade completes the result of a release that gives no warnings.
func (r *Result) upgrade() {
	r.Warnings = []gauge.Warning{}
	if r.Method == ByTrains {
		if r.Lossy {
			r.Warnings = append(r.Warnings, gauge.Overflowed)
		}
		r.Warnings = append(r.Warnings, unchecked)
	}
	if r.CrossShare > 0 {
		r.Warnings, r.CrossShare = append(r.Warnings, gauge.Shared), 0
	}
	if r.Capacity != nil {
		r.AtLeast, r.AtMost = *r.Low, *r.High
	}
}

package netpath

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// maxSpecBytes leaves room for a few thousand changes of rate.
const maxSpecBytes = 64 << 10

// draft is a link whose queue cannot be sized until the whole path is known.
type draft struct {
	Link
	queue    QueueSize
	red, ecn bool
}

// values reads the parts of a setting in turn, and remembers the first error.
type values struct {
	rest string
	err  error
	open Opener
}

// Opener opens a trace by its name.
type Opener func(name string) (io.ReadCloser, error)

func next[T any](v *values, parse func(string) (T, error)) T {
	var text string
	text, v.rest, _ = strings.Cut(v.rest, "/")
	value, err := parse(text)
	if v.err == nil {
		v.err = err
	}
	return value
}

func (v *values) rate() float64 {
	return next(v, func(text string) (float64, error) {
		rate, err := units.ParseRate(text)
		if err == nil && !ValidRate(rate) {
			err = ErrRate
		}
		return rate, err
	})
}

func (v *values) share() float64 { return next(v, units.ParsePercent) }

func (v *values) count() int {
	return int(next(v, func(text string) (uint64, error) {
		n, err := strconv.ParseUint(text, 10, 16)
		if err != nil || n == 0 {
			return 1, errors.New("a count must be from 1 to 65535")
		}
		return n, nil
	}))
}

func (v *values) time() time.Duration {
	return next(v, func(text string) (time.Duration, error) { return units.ParseDuration(text, 0) })
}

func (v *values) trace() *Trace {
	name := v.rest
	v.rest = ""
	if v.open == nil {
		v.err = errors.New("no files can be read here")
		return nil
	}
	file, err := v.open(name)
	if v.err = err; err != nil {
		return nil
	}
	defer file.Close()
	var t *Trace
	t, v.err = ReadTrace(file)
	return t
}

type key struct {
	name, form string
	set        func(*draft, *values)
}

var keys = []key{
	{"rate", "rate=100M", func(d *draft, v *values) { d.BitsPerSecond = v.rate() }},
	{"rtt", "rtt=40ms", func(d *draft, v *values) { d.Delay = v.time() / 2 }},
	{"queue", "queue=24ms, 100p or 0.5bdp", func(d *draft, v *values) { v.err, v.rest = d.queue.Set(v.rest), "" }},
	{"red", "red", func(d *draft, _ *values) { d.red = true }},
	{"ecn", "ecn", func(d *draft, _ *values) { d.red, d.ecn = true, true }},
	{"codel", "codel", func(d *draft, _ *values) { d.CoDel = true }},
	{"police", "police=RATE/BUCKET, such as 20M/64K", func(d *draft, v *values) {
		d.Policer = Policer{v.rate(), int(min(next(v, units.ParseSize), maxQueueBytes))}
	}},
	{"loss", "loss=1%, or 1%/4 in runs of 4", func(d *draft, v *values) {
		if d.Loss, d.LossBurst = v.share(), 0; v.rest != "" {
			d.LossBurst = float64(v.count())
		}
	}},
	{"reorder", "reorder=SHARE/DELAY, such as 1%/2ms", func(d *draft, v *values) { d.Reorder, d.ReorderDelay = v.share(), v.time() }},
	{"swap", "swap=SHARE/PACKETS, such as 0.5%/8", func(d *draft, v *values) { d.Swap, d.SwapPackets = v.share(), v.count() }},
	{"wander", "wander=MOST/EVERY, such as 6ms/150ms", func(d *draft, v *values) { d.Wander = Wander{v.time(), v.time()} }},
	{"slot", "slot=8ms", func(d *draft, v *values) { d.Slot = v.time() }},
	{"stall", "stall=LONGEST/EVERY, such as 10ms/200ms", func(d *draft, v *values) { d.Stalls = Stalls{v.time(), v.time()} }},
	{"outage", "outage=AT/LENGTH, such as 5s/300ms", func(d *draft, v *values) {
		from := v.time()
		d.Outages = append(d.Outages, Span{from, from + min(v.time(), Never-from)})
	}},
	{"route", "route=AT/RTT, such as 5s/80ms", func(d *draft, v *values) { d.Routes = append(d.Routes, RouteChange{v.time(), v.time() / 2}) }},
	{"change", "change=AT/RATE, such as 5s/50M", func(d *draft, v *values) { d.Changes = append(d.Changes, RateChange{v.time(), v.rate()}) }},
	{"poisson", "poisson", func(d *draft, _ *values) { d.Poisson = true }},
	{"gather", "gather=PACKETS/EVERY, such as 10/200ms", func(d *draft, v *values) { d.Trace = steadyTrace(v.count(), max(v.time(), time.Microsecond)) }},
	{"trace", "trace=FILE", func(d *draft, v *values) { d.Trace = v.trace() }},
	{"mtu", "mtu=1400", func(d *draft, v *values) { d.MTU = v.count() }},
}

// Keys lists what Parse knows.
func Keys() []string {
	names := make([]string, len(keys))
	for i, k := range keys {
		names[i] = k.name
	}
	return names
}

// Parse reads a list of settings, such as "rate=340M,rtt=63ms,out.loss=0.4%".
// One applies to both directions, unless it starts with "out." or "back.".
// docs/simulator.md has them all. open may be nil if there is no trace.
func Parse(spec string, open Opener) (Path, error) {
	if len(spec) > maxSpecBytes {
		return Path{}, fmt.Errorf("the path is longer than %d bytes: put its rates in a trace", maxSpecBytes)
	}
	var both [2]draft
	for item := range strings.SplitSeq(spec, ",") {
		name, value, _ := strings.Cut(item, "=")
		name, ways := strings.ToLower(strings.TrimSpace(name)), both[:]
		if rest, ok := strings.CutPrefix(name, "out."); ok {
			name, ways = rest, both[:1]
		} else if rest, ok := strings.CutPrefix(name, "back."); ok {
			name, ways = rest, both[1:]
		}
		k := slices.IndexFunc(keys, func(k key) bool { return k.name == name })
		if k < 0 {
			return Path{}, fmt.Errorf("unknown setting %q: choose from %s", name, strings.Join(Keys(), ", "))
		}
		for i := range ways {
			v := values{rest: strings.TrimSpace(value), open: open}
			if keys[k].set(&ways[i], &v); v.err == nil && v.rest != "" {
				v.err = fmt.Errorf("%q is one part too many", v.rest)
			}
			if v.err != nil {
				return Path{}, fmt.Errorf("%s: %w (write %s)", item, v.err, keys[k].form)
			}
		}
	}
	rtt := both[0].Delay + both[1].Delay
	p := Path{both[0].finish(rtt), both[1].finish(rtt)}
	return p, p.Check()
}

func (d *draft) finish(rtt time.Duration) Link {
	if d.Trace != nil {
		d.BitsPerSecond = min(max(d.Trace.meanRate(), MinRate), MaxRate)
	}
	if d.BitsPerSecond > 0 {
		d.QueueBytes = d.queue.Bytes(d.BitsPerSecond, rtt, fullBytes)
		if d.red {
			d.RED = UsualRED(float64(d.QueueBytes/fullBytes), d.ecn)
		}
	}
	return d.Link
}

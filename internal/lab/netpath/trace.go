package netpath

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// A trace has at most so many lines, and lasts at most so long.
const (
	maxTraceLines = 10_000_000
	maxTraceTime  = 24 * time.Hour
)

// Trace is a list of chances to deliver 1500 bytes. It repeats after its last.
type Trace struct{ chances []time.Duration }

// ReadTrace reads Mahimahi's format: a line for each chance, with its time in
// whole milliseconds. A byte-order mark and empty lines do no harm.
func ReadTrace(r io.Reader) (*Trace, error) {
	t, lines := new(Trace), bufio.NewScanner(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
	for n := 1; lines.Scan(); n++ {
		if n > maxTraceLines {
			return nil, fmt.Errorf("more than %d lines: cut the trace short, since it repeats", maxTraceLines)
		}
		text := strings.TrimSpace(lines.Text())
		if text == "" {
			continue
		}
		ms, err := strconv.ParseUint(text, 10, 32)
		at := time.Duration(ms) * time.Millisecond
		switch {
		case err != nil || at > maxTraceTime:
			return nil, fmt.Errorf("line %d has %.20q: want a time in whole milliseconds, of up to a day", n, text)
		case at < t.period():
			return nil, fmt.Errorf("line %d goes back to %d ms: give times since the start, in order", n, ms)
		}
		t.chances = append(t.chances, at)
	}
	if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
		return nil, errors.New("a line is too long: want one time in whole milliseconds on each")
	} else if err != nil {
		return nil, err
	}
	if t.period() == 0 {
		return nil, errors.New("the trace takes no time: its last line must be 1 ms or more")
	}
	return t, nil
}

// steadyTrace gives so many chances at the end of each period.
func steadyTrace(packets int, period time.Duration) *Trace {
	return &Trace{slices.Repeat([]time.Duration{period}, packets)}
}

func (t *Trace) period() time.Duration {
	if len(t.chances) == 0 {
		return 0
	}
	return t.chances[len(t.chances)-1]
}

func (t *Trace) meanRate() float64 {
	return float64(len(t.chances)) * 8 * fullBytes / t.period().Seconds()
}

// at returns the time of chance n.
func (t *Trace) at(n int64) time.Duration {
	count := int64(len(t.chances))
	return time.Duration(n/count)*t.period() + t.chances[n%count]
}

// before returns how many chances come before a time.
func (t *Trace) before(at time.Duration) int64 {
	laps := max(at-1, 0) / t.period()
	n, _ := slices.BinarySearch(t.chances, at-laps*t.period())
	return int64(laps)*int64(len(t.chances)) + int64(n)
}

// cursor is a place in a trace.
type cursor struct {
	chance    int64
	usedBytes int
}

// serve returns when a packet that is next from a given time has been sent. A
// chance may serve several packets, or part of one.
func (t *Trace) serve(c *cursor, from time.Duration, bytes int) time.Duration {
	if t.at(c.chance) < from {
		*c = cursor{chance: t.before(from)}
	}
	for c.usedBytes += bytes; c.usedBytes > fullBytes; c.usedBytes -= fullBytes {
		c.chance++
	}
	return t.at(c.chance)
}

// Package units reads and prints rates, sizes, times and percentages by
// iperf3's rules: K, M, G and T step by 1000 in a rate and by 1024 in a size.
// Where iperf3 ignores whatever follows that letter, this package refuses what
// could be read in two ways.
package units

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	prefixes = "KMGT"
	// maxTextBytes is several times the longest sensible value.
	maxTextBytes = 64
	// maxValue keeps sums of values inside an int64.
	maxValue = 1 << 60
)

var (
	numberPattern = regexp.MustCompile(`^(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?`)
	errTooLarge   = errors.New("the value is too large")
)

// quantity is text such as "1.5Gbit", taken apart.
type quantity struct {
	number float64
	power  int    // 0 for no prefix, 1 for K, ... 4 for T
	unit   string // what follows the prefix
}

func split(text string) (quantity, bool) {
	if len(text) > maxTextBytes {
		return quantity{}, false
	}
	text = strings.TrimSpace(text)
	digits := numberPattern.FindString(text)
	number, err := strconv.ParseFloat(digits, 64)
	if err != nil {
		return quantity{}, false
	}
	q := quantity{number: number, unit: strings.TrimSpace(text[len(digits):])}
	if q.unit != "" {
		if i := strings.Index(prefixes, strings.ToUpper(q.unit[:1])); i >= 0 {
			q.power, q.unit = i+1, q.unit[1:]
		}
	}
	return q, true
}

// spell writes the quantity, times a factor, with its prefix alone.
func (q quantity) spell(factor float64) string {
	s := strconv.FormatFloat(q.number*factor, 'f', -1, 64)
	if q.power > 0 {
		s += prefixes[q.power-1 : q.power]
	}
	return s
}

func (q quantity) scaled(step float64) (float64, error) {
	v := q.number * math.Pow(step, float64(q.power))
	if v > maxValue {
		return 0, errTooLarge
	}
	return v, nil
}

func oneOf(unit string, words ...string) bool {
	return slices.Contains(words, strings.ToLower(unit))
}

// ParseRate reads bits per second, such as "100M", "1.5g" or "10Gbit/s".
func ParseRate(text string) (float64, error) {
	q, ok := split(text)
	unit := q.unit
	for _, perSecond := range []string{"/sec", "/s", "ps"} {
		unit = strings.TrimSuffix(unit, perSecond)
	}
	switch {
	case !ok:
	case unit == "b" || oneOf(unit, "", "bit", "bits"):
		return q.scaled(1000)
	case oneOf(unit, "b", "ib", "byte", "bytes"):
		return 0, fmt.Errorf("this could mean bits or bytes: write %s if you mean bits per second, or %s if you mean bytes per second",
			q.spell(1), q.spell(8))
	}
	return 0, errors.New("want bits per second, with K, M, G or T for steps of 1000, such as 100M or 2.5G")
}

// ParseSize reads bytes, such as "128K", "1.5g" or "10GiB". As in iperf3's
// output, "GB" and "GBytes" are binary too.
func ParseSize(text string) (int64, error) {
	q, ok := split(text)
	switch {
	case !ok:
	case q.unit == "B" || oneOf(q.unit, "", "byte", "bytes") || q.power > 0 && oneOf(q.unit, "i", "ib"):
		v, err := q.scaled(1024)
		if v > 0 && v < 1 {
			return 0, errors.New("the value is less than one")
		}
		return int64(v), err
	case oneOf(q.unit, "b", "bit", "bits"):
		return 0, fmt.Errorf("this could mean bytes or bits: write %s if you mean bytes, or %s if you mean bits",
			q.spell(1), q.spell(1.0/8))
	}
	return 0, errors.New("want a size, with K, M, G or T for steps of 1024, such as 128K or 1.5G")
}

// ParsePercent reads "1%" as 0.01. Any bare number but 0 is refused, since
// "0.1" could be a tenth or a thousandth.
func ParsePercent(text string) (float64, error) {
	q, ok := split(text)
	switch {
	case !ok || q.power > 0 || q.number > 100:
	case q.unit == "%" || q.unit == "" && q.number == 0:
		return q.number / 100, nil
	case q.unit == "" && q.number <= 1:
		return 0, fmt.Errorf("this could be a percentage or a fraction: write %s%% or %.10g%%", q.spell(1), q.number*100)
	case q.unit == "":
		return 0, fmt.Errorf("the percent sign is missing: write %s%%", q.spell(1))
	}
	return 0, errors.New("want a percentage from 0% to 100%, such as 0.1%")
}

// ParseDuration reads a time such as "1.5s" or "20ms". A bare number counts in
// units of bare; if that is zero, only "0" may go without a unit.
func ParseDuration(text string, bare time.Duration) (time.Duration, error) {
	if q, ok := split(text); ok && q.power == 0 && q.unit == "" {
		if bare == 0 && q.number != 0 {
			return 0, fmt.Errorf("the unit is missing: write %[1]sms or %[1]ss", q.spell(1))
		}
		if v := q.number * float64(bare); v <= maxValue {
			return time.Duration(math.Round(v)), nil
		}
		return 0, errTooLarge
	}
	d, err := time.ParseDuration(text)
	switch {
	case err != nil || d < 0:
		return 0, errors.New("want a time that is not negative, such as 2.5s or 100ms")
	case d > maxValue:
		return 0, errTooLarge
	}
	return d, nil
}

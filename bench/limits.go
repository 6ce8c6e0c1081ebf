package bench

import (
	"cmp"
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

const (
	defaultMaxClients = 32
	defaultRateWindow = 5 * time.Second
	// rateTolerance lets a test run right at the limit, though data is counted
	// in bursts.
	rateTolerance = 1.1
)

// Limits bound what clients may ask of a Server. A test that asks for more is
// refused, and one that takes more is ended.
type Limits struct {
	// Clients is the number of tests at once. Zero selects 32.
	Clients int
	// Duration bounds a test, its warm-up included. Zero means no limit.
	Duration time.Duration
	// Rate bounds the payload of all tests together, averaged over RateWindow.
	// Zero means no limit, and a window of five seconds.
	Rate       xdpudt.BitRate
	RateWindow time.Duration
}

// grant returns the rate that a test may use, given what others have been
// granted. A test that names no rate gets all that is left.
func (l Limits) grant(o Options, taken xdpudt.BitRate) (xdpudt.BitRate, error) {
	if l.Duration > 0 && (o.Duration == Forever || o.Omit+o.Duration > l.Duration) {
		return 0, fmt.Errorf("this server allows tests of up to %v: lower -t", l.Duration)
	}
	if l.Rate == 0 {
		return 0, nil
	}
	asked, left := o.Rate*xdpudt.BitRate(o.dataStreams()), l.Rate-taken
	if o.Search {
		asked = 0 // its trials stay within what it is given
	}
	switch {
	case asked == 0 && o.Datagrams && !o.Search:
		return 0, fmt.Errorf("this server allows %s in all, and nothing slows datagrams down: set a rate with -b", units.FormatRate(float64(l.Rate)))
	case asked > l.Rate:
		return 0, fmt.Errorf("this server allows %s in all, and the test asks for %s: lower -b",
			units.FormatRate(float64(l.Rate)), units.FormatRate(float64(asked)))
	case asked > left || left < minRate:
		return 0, fmt.Errorf("the server is busy: other tests have %s of the %s that it allows; try again later",
			units.FormatRate(float64(taken)), units.FormatRate(float64(l.Rate)))
	}
	return cmp.Or(asked, left), nil
}

// police returns a check of one test's age and of the bytes it has moved.
func (l Limits) police(granted xdpudt.BitRate) func(age time.Duration, bytes int64) error {
	type mark struct {
		age   time.Duration
		bytes int64
	}
	window, marks := cmp.Or(l.RateWindow, defaultRateWindow), []mark{{}}
	return func(age time.Duration, bytes int64) error {
		// A test of just the allowed length still has to drain.
		if l.Duration > 0 && age > l.Duration+partingTimeout {
			return fmt.Errorf("the test passed this server's limit of %v", l.Duration)
		}
		if granted == 0 {
			return nil
		}
		for len(marks) > 1 && age-marks[1].age >= window {
			marks = marks[1:]
		}
		marks = append(marks, mark{age, bytes})
		allowed := float64(granted) / 8 * max(age-marks[0].age, window).Seconds()
		if float64(bytes-marks[0].bytes) > rateTolerance*allowed+defaultBlockBytes {
			return fmt.Errorf("the test passed the %s that this server allows it: set a rate with -b", units.FormatRate(float64(granted)))
		}
		return nil
	}
}

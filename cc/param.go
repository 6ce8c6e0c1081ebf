package cc

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// param ties a key of the specification to a field, so that values from text
// and from Go meet the same limits.
type param struct {
	key  string
	want string // completes "want key="
	// parse sets the field and reports whether text was valid.
	parse func(text string) bool
	// settle gives a zero field its default and reports whether any other
	// value is valid.
	settle func() bool
}

// settle fills in the defaults of params and checks the rest.
func settle(name string, params []param) error {
	for _, p := range params {
		if !p.settle() {
			return fmt.Errorf("%s: %s is out of range: want %s=%s", name, p.key, p.key, p.want)
		}
	}
	return nil
}

// bounded is a parameter from lo to hi, where lo is above zero.
func bounded[T int | float64 | time.Duration](key, want string, field *T, def, lo, hi T, read func(string) (T, error)) param {
	valid := func() bool { return *field >= lo && *field <= hi }
	return param{
		key:  key,
		want: want,
		parse: func(text string) bool {
			var err error
			*field, err = read(text)
			return err == nil && valid()
		},
		settle: func() bool {
			if *field == 0 {
				*field = def
				return true
			}
			return valid()
		},
	}
}

func number(key string, field *float64, def, lo, hi float64) param {
	read := func(text string) (float64, error) { return strconv.ParseFloat(text, 64) }
	return bounded(key, fmt.Sprintf("a number from %g to %g", lo, hi), field, def, lo, hi, read)
}

func count(key string, field *int, def, hi int) param {
	return bounded(key, fmt.Sprintf("a whole number from 1 to %d", hi), field, def, 1, hi, strconv.Atoi)
}

func duration(key string, field *time.Duration, def, lo, hi time.Duration) param {
	return bounded(key, fmt.Sprintf("a duration from %v to %v", lo, hi), field, def, lo, hi, time.ParseDuration)
}

// bitRate is a parameter in bit/s that has no default.
func bitRate(key string, field *float64) param {
	return bounded(key, "bits per second from 1K to 10T, such as 800M or 2.5G", field, 0, 1e3, 1e13, units.ParseRate)
}

// either is a parameter whose words stand for false and true.
func either(key string, field *bool, no, yes string) param {
	return param{
		key:  key,
		want: no + " or " + yes,
		parse: func(text string) bool {
			*field = canonical(text) == yes
			return slices.Contains([]string{no, yes}, canonical(text))
		},
		settle: func() bool { return true },
	}
}

// packetRate converts bit/s to packets of the given size per second.
func packetRate(bitsPerSecond float64, packetBytes int) float64 {
	return bitsPerSecond / (8 * float64(packetBytes))
}

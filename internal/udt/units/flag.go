package units

import (
	"strconv"
	"time"
)

// Flag is a value for pflag's FlagSet.Var. What the variable holds beforehand
// is the default.
type Flag struct {
	kind string
	set  func(string) error
	text func() string
}

// Set parses text into the variable, which an error leaves as it was.
func (f *Flag) Set(text string) error { return f.set(text) }

// String returns the value in a form that Set reads.
func (f *Flag) String() string { return f.text() }

// Type names the value in help.
func (f *Flag) Type() string { return f.kind }

func newFlag[T comparable](kind string, p *T, parse func(string) (T, error), format func(T) string) *Flag {
	return &Flag{
		kind: kind,
		set: func(text string) error {
			v, err := parse(text)
			if err == nil {
				*p = v
			}
			return err
		},
		text: func() string {
			var zero T
			if *p == zero {
				return "0" // pflag shows no default for this
			}
			return format(*p)
		},
	}
}

// RateFlag is a flag in bits per second; see ParseRate.
func RateFlag[T ~float64](p *T) *Flag {
	parse := func(text string) (T, error) {
		v, err := ParseRate(text)
		return T(v), err
	}
	return newFlag("rate", p, parse, func(v T) string { return compact(float64(v), 1000) })
}

// SizeFlag is a flag in bytes; see ParseSize.
func SizeFlag(p *int64) *Flag {
	return newFlag("size", p, ParseSize, func(v int64) string { return compact(float64(v), 1024) })
}

// PercentFlag is a flag that stores a fraction; see ParsePercent.
func PercentFlag(p *float64) *Flag {
	return newFlag("percent", p, ParsePercent, func(v float64) string { return strconv.FormatFloat(v*100, 'g', 10, 64) + "%" })
}

// DurationFlag is a flag for a time; see ParseDuration.
func DurationFlag(p *time.Duration, bare time.Duration) *Flag {
	kind := "time"
	switch bare {
	case time.Second:
		kind = "secs"
	case time.Millisecond:
		kind = "ms"
	}
	return newFlag(kind, p, func(text string) (time.Duration, error) { return ParseDuration(text, bare) }, time.Duration.String)
}

func compact(v, step float64) string {
	q := quantity{number: v}
	for q.power < len(prefixes) && q.number >= step {
		q.number /= step
		q.power++
	}
	return q.spell(1)
}

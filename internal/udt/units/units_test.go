package units

import (
	"math"
	"strings"
	"testing"
	"time"
)

func TestAccepted(t *testing.T) {
	for text, want := range map[string]float64{
		"0": 0, "1500": 1500, "1k": 1e3, "100M": 1e8, "2.5g": 2.5e9, "1T": 1e12, "1e9": 1e9, ".5G": 5e8,
		"1Gb": 1e9, "10Gbit/s": 1e10, "100Mbps": 1e8, "941 Mbits/sec": 941e6,
	} {
		if got, err := ParseRate(text); got != want || err != nil {
			t.Errorf("ParseRate(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range map[string]int64{
		"0": 0, "1": 1, "128k": 128 << 10, "1.5G": 3 << 29, "1GB": 1 << 30, "2MiB": 2 << 20, "1T": 1 << 40, "7 Bytes": 7,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range map[string]float64{"0": 0, "1%": 0.01, "0.1%": 0.001, "100%": 1} {
		if got, err := ParsePercent(text); got != want || err != nil {
			t.Errorf("ParsePercent(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range map[string]time.Duration{"0.3": 300 * time.Millisecond, "10": 10 * time.Second, "2m": 2 * time.Minute, "20ms": 20 * time.Millisecond} {
		if got, err := ParseDuration(text, time.Second); got != want || err != nil {
			t.Errorf("ParseDuration(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
}

func TestRefused(t *testing.T) {
	rate, size, percent := RateFlag(new(float64)), SizeFlag(new(int64)), PercentFlag(new(float64))
	seconds, unitful := DurationFlag(new(time.Duration), time.Second), DurationFlag(new(time.Duration), 0)
	for _, f := range []*Flag{rate, size, percent, seconds, unitful} {
		for _, text := range []string{"", "-1", "NaN", "Inf", "0x10", "1_000", "1,5M", "G", "1X", "1GG", "1e99", strings.Repeat("1", 100)} {
			if f.Set(text) == nil {
				t.Errorf("%s %q was taken as %s", f.Type(), text, f)
			}
		}
	}
	for _, c := range []struct {
		flag       *Flag
		text, want string
	}{
		{rate, "1GB", "write 1G if you mean bits per second, or 8G if"},
		{rate, "2.5MB/s", "write 2.5M if you mean bits per second, or 20M if"},
		{rate, "1GBps", "8G"},
		{size, "8Gb", "write 8G if you mean bytes, or 1G if"},
		{size, "0.5", "less than one"},
		{percent, "0.1", "write 0.1% or 10%"},
		{percent, "5", "write 5%"},
		{percent, "101%", "from 0% to 100%"},
		{unitful, "100", "write 100ms or 100s"},
	} {
		if err := c.flag.Set(c.text); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s %q: got %v, want %q", c.flag.Type(), c.text, err, c.want)
		}
	}
}

func TestFormat(t *testing.T) {
	for _, c := range [][2]string{
		{Format(0).Rate(10485760), "10.5 Mbits/sec"},
		{Format('a').Rate(941e6), " 941 Mbits/sec"},
		{Format(0).Rate(0), "0.00 bits/sec"},
		{Format('k').Rate(1e9), "1000000 Kbits/sec"},
		{Format('g').Rate(1e7), "0.01 Gbits/sec"},
		{Format('M').Rate(8 << 20), "1.00 MBytes/sec"},
		{Format('A').Rate(8 << 30), "1.00 GBytes/sec"},
		{PaddedSize(1310720), "1.25 MBytes"},
		{PaddedSize(128 << 10), " 128 KBytes"},
		{FormatSize(12), "12 B"},
		{FormatSize(1 << 30), "1.00 GiB"},
		{FormatRate(0), "0.00 bit/s"},
		{FormatRate(941e6), "941 Mbit/s"},
		{FormatDuration(42 * time.Microsecond), "42.0 us"},
		{FormatDuration(999900 * time.Microsecond), "1.00 s"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

// Whatever a flag accepts is in range, and comes back from its own String.
func FuzzFlags(f *testing.F) {
	for _, seed := range []string{"1.5G", "1GB", "0.1%", "20ms", "1e3k", "10Gbit/s"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var (
			rate, fraction float64
			size           int64
			d              time.Duration
		)
		for flag, value := range map[*Flag]func() float64{
			RateFlag(&rate):               func() float64 { return rate },
			PercentFlag(&fraction):        func() float64 { return fraction },
			SizeFlag(&size):               func() float64 { return float64(size) },
			DurationFlag(&d, time.Second): func() float64 { return float64(d) },
		} {
			if flag.Set(text) != nil {
				continue
			}
			first := value()
			if !(first >= 0 && first <= maxValue) || fraction > 1 {
				t.Fatalf("%s %q gives %v", flag.Type(), text, first)
			}
			if first < 1e-20 {
				continue // too many zeros to print
			}
			if err := flag.Set(flag.String()); err != nil || math.Abs(value()-first) > first*1e-9 {
				t.Fatalf("%s %q: %v became %v (%v)", flag.Type(), text, first, value(), err)
			}
		}
	})
}

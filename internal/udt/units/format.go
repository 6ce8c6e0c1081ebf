package units

import (
	"errors"
	"fmt"
	"strings"
	"time"
)

// Format is the letter of iperf3's -f: k, m, g or t for bits and K, M, G or T
// for bytes. 'a' and 'A' choose the prefix to suit the value. Zero is 'a'.
type Format byte

// Set reads the letter, so that a *Format is a command-line flag.
func (f *Format) Set(text string) error {
	if len(text) != 1 || !strings.ContainsAny(text, "kmgtaKMGTA") {
		return errors.New("want k, m, g or t for bits, or K, M, G or T for bytes")
	}
	*f = Format(text[0])
	return nil
}

// String returns the letter.
func (f Format) String() string { return strings.TrimLeft(string(rune(f)), "\x00") }

// Type names the flag's value in help.
func (Format) Type() string { return "kmgtKMGT" }

// Rate prints bits per second as iperf3 does, the number padded to four
// columns: "9.41 Gbits/sec", " 941 Mbits/sec".
func (f Format) Rate(bitsPerSecond float64) string {
	power := strings.IndexByte(prefixes, byte(f)&^0x20) + 1
	if f >= 'A' && f <= 'Z' {
		return scale(bitsPerSecond/8, 1024, power) + "Bytes/sec"
	}
	return scale(bitsPerSecond, 1000, power) + "bits/sec"
}

// PaddedSize prints bytes as iperf3 does: "1.25 MBytes", " 128 KBytes".
func PaddedSize(bytes int64) string { return scale(float64(bytes), 1024, 0) + "Bytes" }

// FormatSize prints bytes for use in a sentence: "1.25 MiB".
func FormatSize(bytes int64) string {
	if bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	return strings.TrimSpace(scale(float64(bytes), 1024, 0)) + "iB"
}

// FormatRate prints bits per second for use in a sentence: "941 Mbit/s".
func FormatRate(bitsPerSecond float64) string {
	return strings.TrimSpace(scale(bitsPerSecond, 1000, 0) + "bit/s")
}

// FormatDuration prints a time to three digits: "42.0 us", "1.50 ms", "12.3 s".
func FormatDuration(d time.Duration) string {
	v, unit := float64(d)/float64(time.Microsecond), "us"
	for _, next := range []string{"ms", "s"} {
		if v >= 999.5 {
			v, unit = v/1000, next
		}
	}
	return strings.TrimSpace(threeDigits(v)) + " " + unit
}

// scale prints a number and a prefix. Power 0 chooses the prefix.
func scale(v, step float64, power int) string {
	prefix := ""
	for i := 0; i < len(prefixes) && (i < power || power == 0 && v >= step); i++ {
		v, prefix = v/step, prefixes[i:i+1]
	}
	return threeDigits(v) + " " + prefix
}

func threeDigits(v float64) string {
	switch {
	case v < 9.995:
		return fmt.Sprintf("%4.2f", v)
	case v < 99.95:
		return fmt.Sprintf("%4.1f", v)
	}
	return fmt.Sprintf("%4.0f", v)
}

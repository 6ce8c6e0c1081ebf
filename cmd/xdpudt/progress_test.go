package main

import (
	"testing"
	"time"
)

func TestProgressLine(t *testing.T) {
	const half = "[=====     ]  50%  1.00 GiB  1.07 Gbit/s      8s       8s left"
	if got := progressLine(1<<30, 2<<30, 8<<27, 8*time.Second, 62); got != half {
		t.Errorf("got %q, want %q", got, half)
	}
	for width := range 130 {
		for _, total := range []int64{0, 5, 1 << 60} {
			if line := progressLine(10, total, 2e3, time.Hour, width); len(line) > width {
				t.Errorf("%q is wider than %d", line, width)
			}
		}
	}
}

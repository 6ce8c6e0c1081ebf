// The race detector makes sync.Pool drop items at random.
//go:build !race

package test

import (
	"io"
	"testing"
)

func TestTheSteadyStateDoesNotAllocate(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		a.cfg.MTU = 1500
		c, s := connect(t, a, b)
		go func() { _, _ = c.ReadFrom(source(1 << 40)) }()
		const packets = 2000
		buf := make([]byte, 1456*packets/10)
		read := func() {
			for range 10 {
				must(io.ReadFull(s, buf))(t)
			}
		}
		for range 30 {
			read()
		}
		// Buffers still grow now and then, at one allocation or two for 45 packets.
		// Timers allocate several times a second, so a slow run needs short samples.
		least := float64(packets)
		for try := 0; try < 200 && least > packets/1000; try++ {
			least = min(least, testing.AllocsPerRun(1, read))
		}
		if least > packets/1000 {
			t.Errorf("%v allocations for %d packets", least, packets)
		}
	})
}

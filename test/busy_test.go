// This relies on the order of the scheduler's queues, which the race detector
// shuffles, and on system calls that keep their P, which only Linux's loop has.
//go:build !race && linux && !xdpudt_portable

package test

import (
	"io"
	"runtime"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
)

// Each goroutine of the child waits 6 s for its next turn, which is twice as
// long as an idle peer may stay silent here.
func TestABusyProcessKeepsItsConnections(t *testing.T) {
	t.Parallel()
	b := loopback()
	b.cfg.PeerTimeout = 2 * time.Second
	s := inChild(t, b, func(c *xdpudt.Conn) {
		runtime.GOMAXPROCS(1)
		until := time.Now().Add(4 * time.Second)
		for range 600 {
			go func() {
				for time.Now().Before(until) {
				}
			}()
		}
		time.Sleep(time.Until(until))
		must(c.Write([]byte("still here")))(t)
		check(t, c.Shutdown(t.Context()))
	})
	if got := must(io.ReadAll(s))(t); string(got) != "still here" {
		t.Errorf("read %q", got)
	}
}

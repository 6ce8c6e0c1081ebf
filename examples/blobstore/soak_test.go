package main

import (
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// TestSoak has one round of every fault.
func TestSoak(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	must(t, soakCommand(t.Context(), []string{"-for", "0", "-seed", "1", "-tcp"}, t.Output()))
}

func TestTheCheckerSeesALostWrite(t *testing.T) {
	for _, acknowledged := range []bool{true, false} {
		h := history{origin: time.Now()}
		if acknowledged {
			h.record(request{"k", true}, h.origin, true)
		} else {
			h.recordUnanswered("k", h.origin)
		}
		time.Sleep(time.Millisecond)
		h.record(request{key: "k"}, time.Now(), false)
		if err := h.check(); (err != nil) != acknowledged {
			t.Errorf("a miss after a put with acknowledged = %v: %v", acknowledged, err)
		}
	}
}

package experiment

import (
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/sim"
)

func TestHybridMeetsItsTargets(t *testing.T) {
	for _, e := range own {
		if !strings.HasPrefix(e.Name, "hybrid-") {
			continue
		}
		t.Run(e.Name, func(t *testing.T) {
			if testing.Short() && e.Name != "hybrid-lossy" {
				t.Skip("too slow for -short")
			}
			report := reportOf(t, e)
			if len(report.Checks) == 0 {
				t.Error("nothing was checked")
			}
			for _, c := range report.Checks {
				if !c.Agrees() && c.Reason == "" {
					t.Errorf("%s = %s, want %s", c.What, figure(c.Measured), c.tolerance())
				}
			}
		})
	}
}

// Loss that hybrid flows cause each other must not pass for the path's own,
// and the path's own, however heavy or bursty, must not pass for congestion.
func TestHybridTellsLossesApart(t *testing.T) {
	if testing.Short() {
		t.Skip("too slow for -short")
	}
	const rate = 100 * sim.Mbps
	bursty, plain := longPath(rate, 0.01), longPath(rate, 0.05)
	bursty.Links[0].LossBurst, plain.Flows[0].Plain = 8, true
	for name, s := range map[string]sim.Scenario{
		"a fifth lost": longPath(rate, 0.2), "bursts": bursty, "plain receiver": plain,
		"shared shallow queue": dumbbell(20*sec, queueLink(rate, 200*time.Microsecond, 0), group(4, hybridFlow(2*ms, 0), ms)...),
	} {
		r, err := sim.Run(t.Context(), s)
		if err != nil {
			t.Fatal(err)
		}
		if used, excess := usedPercent(s, r), settled(r).Loss()-s.Links[0].Loss; used < 80 || excess > 0.06 {
			t.Errorf("%s: used %.0f%% of the path and caused %.1f%% loss", name, used, 100*excess)
		}
	}
}

package experiment

import (
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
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

// alone runs one flow on a path.
func alone(t *testing.T, spec string, duration time.Duration, flow sim.Flow) (*sim.Result, netpath.Link) {
	t.Helper()
	path, err := netpath.Parse(spec, nil)
	if err != nil {
		t.Fatal(err)
	}
	r, err := sim.Run(t.Context(), sim.Over(path, duration, flow))
	if err != nil {
		t.Fatal(err)
	}
	return r, path.Out
}

func TestHybridFollowsChanges(t *testing.T) {
	for change, bitsPerSecond := range map[string]float64{
		"route=5s/120ms": 50e6, "route=5s/50ms": 50e6, "route=5s/20ms": 50e6,
		"out.change=5s/5M": 5e6, "out.rate=10M,out.change=5s/100M": 100e6, "outage=2s/3s": 50e6,
	} {
		r, _ := alone(t, "rate=50M,rtt=40ms,queue=200ms,"+change, 22*sec, sim.Flow{})
		if used := r.Metrics(9*sec, 14*sec).Throughput / bitsPerSecond; used < 0.95 {
			t.Errorf("%s: from 4 s later, used %.2f", change, used)
		}
		// A longer route passes for a rival's queue until the old one is forgotten.
		if wait := r.Metrics(17*sec, 22*sec).QueueDelay; wait > 10*ms {
			t.Errorf("%s: from 12 s later, a mean wait of %v", change, wait)
		}
	}
}

func TestAnOutageIsNotTakenForASlowPath(t *testing.T) {
	for _, spec := range []string{"rate=4M,rtt=1ms,queue=30ms,out.police=580K/6000", "rate=600K,rtt=5ms,queue=100ms", "rate=15M,rtt=160ms,loss=2%"} {
		for length := 500 * ms; length < sec; length += 100 * ms {
			r, out := alone(t, spec+",outage=4s/"+length.String(), 9*sec, sim.Flow{})
			if used := r.Metrics(6*sec, 9*sec).Throughput / out.Available(4*sec); used < 0.8 {
				t.Errorf("%s: after an outage of %v, used %.2f", spec, length, used)
			}
		}
	}
}

func TestHybridIsAtSpeedAtOnceAfterASlowSpell(t *testing.T) {
	slow := sim.Wrap(cc.Default, func(inner cc.Controller, f *cc.Feedback) cc.Decision {
		spell := f.Now > 3*sec && f.Now < 20*sec
		f.AppLimited = f.AppLimited || spell
		d := inner.Update(f)
		if spell {
			d.Rate = 100
		}
		return d
	})
	r, _ := alone(t, "rate=100M,rtt=40ms", 21*sec, sim.Flow{Controller: slow})
	if m := r.Metrics(20*sec, 21*sec); m.Throughput < 90e6 || m.MaxQueueDelay > 10*ms {
		t.Errorf("got %.0f Mbit/s with a wait of %v", m.Throughput/1e6, m.MaxQueueDelay)
	}
}

func TestPoorPathsAreStillFilled(t *testing.T) {
	for _, spec := range []string{
		"rate=1M,rtt=2ms,back.rate=10K,queue=50p", "rate=20M,rtt=300ms,back.rate=200K,loss=1%", "rate=100M,rtt=1ms,back.rate=1M",
		"rate=100K,rtt=1ms,queue=8s", "rate=1G,rtt=1ms,out.police=30M/64K", "rate=50M,rtt=20ms,swap=5%/16,reorder=2%/10ms",
	} {
		r, out := alone(t, spec, 20*sec, sim.Flow{})
		m := settled(r)
		if used, resent := m.Throughput/out.Available(r.Duration), m.ResentShare()-out.Loss; used < 0.93 || resent > 0.03 {
			t.Errorf("%s: used %.2f of the path, and resent %.3f beyond its loss", spec, used, resent)
		}
	}
}

// Surveys found these paths. Each has a fault that can pass for congestion.
func TestHybridIsNotMisled(t *testing.T) {
	for fault, c := range map[string]struct {
		seed     uint64
		duration time.Duration
		used     float64
		spec     string
	}{
		"packets that come early": {881766, 12 * sec, 0.9, "rate=12.5M,rtt=70.5ms,queue=29.7ms,out.police=3.61M/30737,swap=2.85%/13,wander=5.63ms/153ms"},
		"a stall in the start":    {881344, 4 * sec, 0.65, "rate=984M,rtt=91.4ms,queue=46.9ms,out.swap=0.155%/2,wander=5.62ms/31.9ms,slot=6.77ms,stall=29.2ms/154ms"},
		"a lost tail":             {3254, 12 * sec, 0.7, "rate=4.25M,rtt=293ms,queue=61.5ms,out.police=0.432M/6000,out.wander=19.2ms/590ms"},
		"a flood that was lost":   {4138, 3 * sec, 0.85, "rate=25M,rtt=0.453ms,queue=10.5ms,out.police=17.8M/11880,out.slot=16.4ms"},
		"an overflow long past":   {3190, 9 * sec, 0.85, "rate=0.402M,rtt=22.1ms,queue=207ms,slot=2.5ms,out.change=1500ms/0.116M,out.change=3000ms/0.384M"},
		"the start's own loss":    {51558, 12 * sec, 0.55, "rate=196M,rtt=158ms,queue=1.17ms,out.loss=0.0195%,out.swap=2.2%/1,slot=6.5ms,out.change=6000ms/158M"},
		"a quick handshake":       {72081, 3 * sec, 0.5, "rate=1800M,rtt=12.4ms,queue=17.1ms,reorder=3.49%/1.51ms,wander=29.6ms/367ms"},
		"reports held back":       {1, 12 * sec, 0.85, "out.rate=12M,rtt=20ms,back.gather=1/100ms,queue=1s"},
	} {
		path, err := netpath.Parse(c.spec, nil)
		if err != nil {
			t.Fatal(err)
		}
		s := sim.Over(path, c.duration, sim.Flow{Jitter: hostJitter})
		s.Seed = c.seed
		r, err := sim.Run(t.Context(), s)
		if err != nil {
			t.Fatal(err)
		}
		if used := r.Metrics(0, c.duration).Throughput / path.Out.Available(c.duration); used < c.used {
			t.Errorf("%s: used %.2f of the path, want %.2f", fault, used, c.used)
		}
	}
}

func TestAFirstFlightInOneSlotStartsNoFlood(t *testing.T) {
	for slot := 6 * ms; slot <= 20*ms; slot += 2 * ms {
		r, _ := alone(t, "rate=38M,rtt=1ms,queue=1300ms,out.wander=18ms/170ms,slot="+slot.String(), 4*sec, sim.Flow{})
		if m := r.Metrics(0, r.Duration); m.ResentShare() > 0.01 {
			t.Errorf("slots of %v: resent %.2f, with waits of up to %v", slot, m.ResentShare(), m.MaxQueueDelay)
		}
	}
}

func TestAPlainPeersTimerLearnsASlowLine(t *testing.T) {
	r, _ := alone(t, "rate=100K,rtt=50us,queue=10p", 60*sec, sim.Flow{Plain: true})
	if m := settled(r); m.Throughput < 90e3 || m.ResentShare() > 0.1 {
		t.Errorf("got %.0f kbit/s, and resent %.2f", m.Throughput/1e3, m.ResentShare())
	}
}

func TestASurveyListsItsWorstPaths(t *testing.T) {
	if testing.Short() {
		t.Skip("too slow for -short")
	}
	e, err := Survey{Paths: 12, Controller: "hybrid", Rivals: []string{"bbr", "cubic"}, Climb: 4}.Experiment()
	if err != nil {
		t.Fatal(err)
	}
	tables := reportOf(t, e).Tables
	worst, climbed := tables[3].Rows[0], tables[4].Rows[0]
	if worst[0] < "0.7" || climbed[0] > worst[0] || !strings.HasPrefix(worst[1], "xdpudt sim -C hybrid") {
		t.Errorf("the worst path is %v, and %v after the climb", worst, climbed)
	}
}

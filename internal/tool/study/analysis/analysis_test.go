package analysis

import (
	"bytes"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/tool/study/samples"
)

// trains gives each clock a rate of its own: 1 Gbit/s on the NIC's, where every
// fifth train lacks stamps, half that on the kernel's, and none for user space.
func trains() (all []samples.Packet) {
	for i := range time.Duration(640) {
		start := time.Second + i/32*time.Millisecond
		p := samples.Packet{Number: uint64(i), Bytes: 1500, Sent: start, Kernel: start + i%32*24*time.Microsecond, User: start}
		if i/32%5 != 0 {
			p.Hardware = time.Hour + start + i%32*12*time.Microsecond
		}
		all = append(all, p)
	}
	return all
}

func analyse(t *testing.T, h samples.Header, runs ...samples.Run) *Study {
	t.Helper()
	var file bytes.Buffer
	w, _ := samples.NewWriter(&file, h)
	for _, r := range runs {
		if err := w.WriteRun(r, trains()); err != nil {
			t.Fatal(err)
		}
	}
	s, err := Read(&file, 0)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func run(usecs, goodputMbit, rttMicros, cpuPermille int64) samples.Run {
	return samples.Run{
		RxUsecs: samples.Some(usecs), GoodputKbit: samples.Some(1000 * goodputMbit),
		RTTMedianNanos: samples.Some(1000 * rttMicros), CPUPermille: samples.Some(cpuPermille),
	}
}

func TestClocksAreNeverMixed(t *testing.T) {
	s := analyse(t, samples.Header{}, samples.Run{})
	views := s.Settings[0].Views
	for _, m := range Methods {
		for clock, want := range map[Clock]float64{Hardware: 1e9, Kernel: 5e8, User: 0} {
			if got := views[clock].Capacity(m).Median; math.Abs(got-want) > 1e3 {
				t.Errorf("%v on %s stamps: %g, want %g", m, s.ClockName(clock), got, want)
			}
		}
	}
	if got := views[Hardware].Gaps.Total; got != 16*31 {
		t.Errorf("%d hardware gaps, want those of 16 trains", got)
	}
	if math.Abs(s.Reference-1e9) > 1e3 || !strings.HasPrefix(s.ReferenceSource, "not known") {
		t.Errorf("reference %g, %s", s.Reference, s.ReferenceSource)
	}
}

func TestRepeatsAreGathered(t *testing.T) {
	s := analyse(t, samples.Header{}, run(0, 900, 20, 0), run(50, 1, 1, 1), run(0, 700, 40, 0), run(0, 950, 30, 0))
	if got, want := s.Settings[0].Goodput(), (Range{700e6, 900e6, 950e6, 3}); len(s.Settings) != 2 || got != want {
		t.Errorf("%d settings, goodput %v, want %v", len(s.Settings), got, want)
	}
}

func TestRecommend(t *testing.T) {
	gigabit := samples.Header{Origin: samples.OriginNIC, CapacityKbit: samples.Some(1e6)}
	for name, c := range map[string]struct {
		header samples.Header
		runs   []samples.Run
		want   string
	}{
		"least CPU":       {gigabit, []samples.Run{run(0, 940, 30, 900), run(50, 930, 80, 400)}, "rx-usecs 50"},
		"too slow":        {gigabit, []samples.Run{run(0, 940, 30, 900), run(50, 800, 80, 400)}, "rx-usecs 0"},
		"too late":        {gigabit, []samples.Run{run(0, 940, 30, 900), run(50, 940, 80, 400), run(250, 940, 280, 200)}, "rx-usecs 50"},
		"one setting":     {gigabit, []samples.Run{run(0, 940, 30, 900)}, ""},
		"wrong estimates": {samples.Header{CapacityKbit: samples.Some(1e7)}, []samples.Run{run(0, 940, 30, 900), run(50, 930, 80, 400)}, ""},
	} {
		advice, got := analyse(t, c.header, c.runs...).Recommend(), ""
		if advice.Setting != nil {
			got = advice.Setting.Name
		}
		if got != c.want {
			t.Errorf("%s: %q, want %q (%s)", name, got, c.want, advice.Reason)
		}
	}
}

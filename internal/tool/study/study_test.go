package study

import (
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/tool/study/analysis"
)

// testdata/format1.csv was written by the first release, from real packets on
// the emulated wire. It must open for ever: never edit or regenerate it.
func TestFormat1Opens(t *testing.T) {
	s, err := Load(t.Context(), "testdata/format1.csv", 0)
	if err != nil {
		t.Fatal(err)
	}
	if s.Origin != "emulated" || s.CPU != "AMD EPYC, 2 cores" || s.Reference != 100e6 || s.Packets != 1536 || len(s.Settings) != 2 {
		t.Fatalf("read %+v", s)
	}
	off, on := s.Settings[0], s.Settings[1]
	if off.Name != "rx-usecs 0" || on.Name != "rx-usecs 250" || off.Goodput().Median != 59981e3 || math.Round(off.RTT().Median) != 136 {
		t.Errorf("read %+v and %+v", off.Runs, on.Runs)
	}
	for _, setting := range s.Settings {
		view := &setting.Views[analysis.Kernel]
		if e, _ := s.Error(view, analysis.Aware); !(math.Abs(e) < 0.01) || view.Batching().Detected != (setting == on) {
			t.Errorf("%s: error %.3f, %+v", setting.Name, e, view.Batching())
		}
	}
}

func TestPlanKeepsWhatItDoesNotSweep(t *testing.T) {
	plan := Plan{RxUsecs: []uint{50, 0, 50}, RxFrames: []uint{0, 8, 128}, Adaptive: true}
	want := []nic.Coalescing{
		{RxUsecs: 50, RxFrames: 128}, {RxFrames: 128}, {RxUsecs: 50, RxFrames: 8}, {RxUsecs: 16, RxFrames: 128, Adaptive: true},
	}
	if got := plan.settings(nic.Coalescing{RxUsecs: 16, RxFrames: 128}); !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

// intelRig has no adaptive-rx, and takes an rx-usecs of 3 for it.
type intelRig struct{ Rig }

func (intelRig) Original() nic.Coalescing { return nic.Coalescing{RxUsecs: 50, Switchless: true} }

func (intelRig) Set(c nic.Coalescing) (nic.Coalescing, error) {
	if c.Adaptive {
		c.RxUsecs = 3
	}
	return nic.Coalescing{RxUsecs: c.RxUsecs, Adaptive: c.RxUsecs == 3, Switchless: true}, nil
}

func TestIntelsAdaptiveModeIsMeasuredOnce(t *testing.T) {
	for _, usecs := range [][]uint{{0}, {0, 3}} {
		settings, _, err := accepted(t.Context(), intelRig{}, Plan{RxUsecs: usecs, Adaptive: true}, io.Discard)
		if err != nil || len(settings) != 2 {
			t.Fatalf("timers %v: %v, %v", usecs, settings, err)
		}
		holds, _ := intelRig{}.Set(settings[1])
		if name := analysis.SettingName(runOf(holds)); name != "adaptive (rx-usecs 3)" {
			t.Errorf("timers %v: named %q", usecs, name)
		}
	}
}

func TestEmulatedStudy(t *testing.T) {
	path := filepath.Join(t.TempDir(), "samples.csv")
	plan := Plan{RxUsecs: []uint{0, 5000}, Repeats: 1, GoodputTime: minGoodput}
	wire := netlab.WireConfig{BitsPerSecond: 100e6, Queue: 100 * time.Millisecond}
	if err := Record(t.Context(), emulated(t, wire), plan, path, io.Discard); err != nil {
		t.Fatal(err)
	}
	s, err := Load(t.Context(), path, 0)
	if err != nil {
		t.Fatal(err)
	}
	if len(s.Settings) != 2 || s.Reference != 100e6 || !slices.Equal(s.Clocks, []analysis.Clock{analysis.Kernel, analysis.User}) {
		t.Fatalf("got %+v", s)
	}
	// Load on the machine can only lengthen a round trip.
	if held := s.Settings[1]; held.RTT().Median < 5000 || held.Goodput().Median <= 0 || held.CPU().Count != 1 || held.BulkBatch().Count != 1 {
		t.Errorf("with a hold of 5 ms: %+v", held.Runs)
	}

	before, _ := os.ReadFile(path)
	err = Record(t.Context(), emulated(t, wire), plan, path, io.Discard)
	if after, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), "never overwritten") || len(after) != len(before) {
		t.Errorf("a second study into the same file: %v", err)
	}
}

package cc

import (
	"math"
	"strings"
	"testing"
	"time"
)

var gigabitPath = Path{PacketBytes: 1500, RTT: 100 * time.Millisecond, PeerWindow: 1 << 20, Precise: true, Seed: 1}

func mustParse(t *testing.T, spec string) Controller {
	t.Helper()
	factory, err := Parse(spec)
	if err != nil {
		t.Fatal(err)
	}
	return factory()
}

func TestParseNamesEveryController(t *testing.T) {
	for _, name := range Names() {
		spec := name
		if name == "fixed" {
			spec += ":rate=1G"
		}
		if got := mustParse(t, spec).Name(); got != name {
			t.Errorf("%s is called %s", spec, got)
		}
	}
}

func TestParseRefusalsNameTheChoices(t *testing.T) {
	for spec, want := range map[string]string{
		"":                          "daimd, aiad, sabul, aimd, mraimd, fixed, bbr, cubic",
		"vegas":                     "daimd, aiad, sabul, aimd, mraimd, fixed, bbr, cubic",
		"bbr:loss=2":                "0.001 to 0.5",
		"cubic:fast=yes":            "on or off",
		"aimd:gamma=1":              "alpha, beta, weight, window, ecn",
		"aimd:":                     "alpha, beta",
		"aimd:beta":                 "want beta=a number from 0.01 to 0.999",
		"aimd:beta=1":               "0.01 to 0.999",
		"aimd:beta=0":               "0.01 to 0.999",
		"aimd:beta=NaN":             "0.01 to 0.999",
		"aimd:beta=0.5,beta=0.6":    "twice",
		"aimd:alpha=1,weight=2":     "one or the other",
		"aiad:estimator=kappa":      "receiver or ack",
		"sabul:round=200":           "a duration from 10ms",
		"sabul:k2=1000":             "below 1",
		"fixed":                     "fixed:rate=800M",
		"fixed:rate=fast":           "such as 800M",
		"fixed:rate=-1G":            "such as 800M",
		"daimd:capacity=Inf":        "such as 800M",
		strings.Repeat("x", 100000): "longer than",
	} {
		if _, err := Parse(spec); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%.30q) = %v, want an error with %q", spec, err, want)
		}
	}
}

func TestGoValuesMeetTheSameLimits(t *testing.T) {
	for _, s := range []settings{
		&DAIMD{Cut: 1}, &AIAD{Smoothing: -1}, &SABUL{Alpha: math.NaN()}, &AIMD{Beta: -0.5}, &MRAIMD{Cut: 2}, &Fixed{BitsPerSecond: 1},
		&BBR{LossThreshold: 1}, &CUBIC{Beta: 1},
	} {
		if _, err := s.Factory(); err == nil {
			t.Errorf("%#v was accepted", s)
		}
	}
}

func TestFixedRate(t *testing.T) {
	c := mustParse(t, " Fixed : Rate = 1.2g ")
	if got := c.Start(gigabitPath).Rate; got != 100000 {
		t.Errorf("rate = %v packets/s, want 100000", got)
	}
	if got := c.Update(&Feedback{PacketBytes: 1000, Lost: 50, Timeout: true}).Rate; got != 150000 {
		t.Errorf("rate with smaller packets = %v, want 150000", got)
	}
}

// checkDecision fails unless d is finite and puts some limit on the sender.
func checkDecision(t interface{ Fatalf(string, ...any) }, d Decision) {
	for _, v := range []float64{d.Rate, d.Window, d.Unacked} {
		if !(v >= 0) || math.IsInf(v, 0) {
			t.Fatalf("decision %+v", d)
		}
	}
	if d.Rate == 0 && d.Window == 0 && d.Unacked == 0 {
		t.Fatalf("decision %+v limits nothing", d)
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{
		"daimd:tau=8,capacity=1G,start=1M", "aiad:estimator=ack,smoothing=1s", "sabul:c=2ns,interface=1G,start=2G",
		"aimd:beta=0.875,weight=2,ecn=on", "mraimd:a=2", "fixed:rate=1e9", "bbr:loss=0.1", "cubic:c=4,fast=off", "x:=,",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, spec string) {
		factory, err := Parse(spec)
		if err != nil {
			return
		}
		c := factory()
		checkDecision(t, c.Start(gigabitPath))
		checkDecision(t, c.Update(&Feedback{Now: time.Second, PacketBytes: 1500, Next: 16, Sent: 16, Lost: 1, Losses: []Loss{{3, 1}}}))
	})
}

package cli

import (
	"encoding/json"
	"strings"
	"testing"
)

// probeJSON spells out the documented names, apart from the type that writes them.
type probeJSON struct {
	Capacity    float64 `json:"capacity_bits_per_second"`
	Low         float64 `json:"capacity_low_bits_per_second"`
	High        float64 `json:"capacity_high_bits_per_second"`
	Timestamps  string  `json:"timestamps"`
	Coalescence struct {
		Detected *bool `json:"detected"`
	} `json:"coalescence"`
	Policer *struct {
		Rate   float64 `json:"bits_per_second"`
		Bucket float64 `json:"bucket_bytes"`
	} `json:"policer"`
	Method   string   `json:"method"`
	Bytes    int      `json:"bytes"`
	Lossy    bool     `json:"lossy"`
	Warnings []string `json:"warnings"`
	Note     string   `json:"note"`
	Error    string   `json:"error"`
}

func (p *process) probed() (r probeJSON) {
	p.t.Helper()
	must(p.t, json.Unmarshal([]byte(p.stdout.String()), &r))
	return r
}

// The warning comes before the first packet, so even a probe that finds no server gives it.
func TestProbeLoadWarnsFirst(t *testing.T) {
	t.Parallel()
	for flags, want := range map[string]bool{"": false, "--light": false, "--load": true, "--load -J": true} {
		p := command(t, "probe -6 127.0.0.1 "+flags).exits(1)
		if got := strings.HasPrefix(p.stderr.String(), "xdpudt: --load overloads"); got != want || strings.Contains(p.stdout.String(), "overloads") {
			t.Errorf("probe %s: %s", flags, p.stderr.String())
		}
	}
}

func TestProbeFailures(t *testing.T) {
	t.Parallel()
	command(t, "probe").exits(1, "name one HOST")
	command(t, "probe 127.0.0.1:9000").exits(1, "give the port with -p")
	command(t, "probe 127.0.0.1 --light --load").exits(1, "exclude each other")
	command(t, "study [::1]:9000 --nic nosuchdev0").exits(1, "give the port with -p")
	if r := command(t, "probe -J 127.0.0.1 -p "+heldPort(t)).exits(1).probed(); r.Error == "" || r.Capacity != 0 {
		t.Errorf("with no server: %+v", r)
	}
}

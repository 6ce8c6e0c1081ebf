package metrics_test

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/metrics"
)

type fixed xdpudt.EndpointStats

func (f fixed) Stats() xdpudt.EndpointStats { return xdpudt.EndpointStats(f) }

// number gives each numeric field its own value, and records the field's name under it.
func number(v reflect.Value, names map[float64]string) {
	for field, value := range v.Fields() {
		n := 100 + len(names)
		switch {
		case value.Kind() == reflect.Struct:
			number(value, names)
			continue
		case field.Type == reflect.TypeFor[time.Duration]():
			value.SetInt(int64(n) * int64(time.Second))
		case value.CanInt():
			value.SetInt(int64(n))
		case value.CanUint():
			value.SetUint(uint64(n))
		default:
			continue
		}
		names[float64(n)] = field.Name
	}
}

func TestEveryStatisticIsExported(t *testing.T) {
	var stats fixed
	missing := map[float64]string{}
	number(reflect.ValueOf(&stats).Elem(), missing)
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(metrics.NewCollector(stats, nil))
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range families {
		for _, m := range f.GetMetric() {
			delete(missing, m.GetCounter().GetValue()+m.GetGauge().GetValue())
		}
	}
	if len(missing) > 0 {
		t.Errorf("families.go lacks %v", missing)
	}
	if problems, err := testutil.GatherAndLint(registry); len(problems) > 0 || err != nil {
		t.Error(problems, err)
	}
}

func TestEndpointsShareARegistry(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(
		metrics.NewCollector(fixed{Path: xdpudt.PathXDP, XDPMode: xdpudt.XDPCopy, HostDrops: xdpudt.HostDrops{Receive: 3, Send: 4}},
			prometheus.Labels{"endpoint": "a"}),
		metrics.NewCollector(fixed{Path: xdpudt.PathUDP, FallbackReason: "no capability"}, prometheus.Labels{"endpoint": "b"}))
	const want = `
# HELP xdpudt_host_dropped_packets_total Packets lost in this host's rings and socket buffers.
# TYPE xdpudt_host_dropped_packets_total counter
xdpudt_host_dropped_packets_total{direction="receive",endpoint="a"} 3
xdpudt_host_dropped_packets_total{direction="send",endpoint="a"} 4
xdpudt_host_dropped_packets_total{direction="receive",endpoint="b"} 0
xdpudt_host_dropped_packets_total{direction="send",endpoint="b"} 0
# HELP xdpudt_info The way the endpoint's packets travel. fallback is true if AF_XDP was asked for and not had.
# TYPE xdpudt_info gauge
xdpudt_info{endpoint="a",fallback="false",path="xdp",xdp_mode="copy"} 1
xdpudt_info{endpoint="b",fallback="true",path="udp",xdp_mode=""} 1
`
	if err := testutil.GatherAndCompare(registry, strings.NewReader(want), "xdpudt_info", "xdpudt_host_dropped_packets_total"); err != nil {
		t.Error(err)
	}
}

func TestClashingLabelFailsAtRegistration(t *testing.T) {
	if prometheus.NewRegistry().Register(metrics.NewCollector(fixed{}, prometheus.Labels{"reason": "x"})) == nil {
		t.Error("a label that the collector sets itself was accepted")
	}
}

// Package metrics exports an endpoint's statistics to Prometheus.
//
// All names start with xdpudt_. The counters cover the endpoint's connections
// past and present, so the number of series does not grow with them.
package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdpudt/xdpudt"
)

// Source is what a collector reads; *xdpudt.Endpoint is one.
type Source interface {
	Stats() xdpudt.EndpointStats
}

// NewCollector returns a collector that reads source once per scrape. labels,
// which may be nil, go on every series: endpoints that share a registry need
// different values of the same labels.
func NewCollector(source Source, labels prometheus.Labels) prometheus.Collector {
	c := &collector{source: source, info: prometheus.NewDesc("xdpudt_info",
		"The way the endpoint's packets travel. fallback is true if AF_XDP was asked for and not had.",
		[]string{"path", "xdp_mode", "fallback"}, labels)}
	for _, f := range families(xdpudt.EndpointStats{}) {
		var variable []string
		if f.label != "" {
			variable = []string{f.label}
		}
		c.descs = append(c.descs, prometheus.NewDesc("xdpudt_"+f.name, f.help, variable, labels))
	}
	return c
}

type collector struct {
	source Source
	info   *prometheus.Desc
	descs  []*prometheus.Desc // in the order of families
}

func (c *collector) Describe(out chan<- *prometheus.Desc) {
	out <- c.info
	for _, d := range c.descs {
		out <- d
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	stats := c.source.Stats()
	fallback := "false"
	if stats.FallbackReason != "" {
		fallback = "true"
	}
	out <- metric(c.info, prometheus.GaugeValue, 1, string(stats.Path), string(stats.XDPMode), fallback)
	for i, f := range families(stats) {
		for labelValue, v := range f.values {
			if f.label == "" {
				out <- metric(c.descs[i], f.kind, v)
			} else {
				out <- metric(c.descs[i], f.kind, v, labelValue)
			}
		}
	}
}

// metric turns a bad label of the user's into a failed scrape, not a panic.
func metric(d *prometheus.Desc, kind prometheus.ValueType, v float64, labelValues ...string) prometheus.Metric {
	m, err := prometheus.NewConstMetric(d, kind, v, labelValues...)
	if err != nil {
		return prometheus.NewInvalidMetric(d, err)
	}
	return m
}

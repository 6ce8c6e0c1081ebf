package metrics_test

import (
	"bufio"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/metrics"
)

func ExampleNewCollector() {
	endpoint, err := xdpudt.Open("127.0.0.1:0", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer endpoint.Close()

	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics.NewCollector(endpoint, prometheus.Labels{"endpoint": "replication"}))
	handler := promhttp.HandlerFor(registry, promhttp.HandlerOpts{})

	// A server would call http.Handle("/metrics", handler). This is one scrape.
	scrape := httptest.NewRecorder()
	handler.ServeHTTP(scrape, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for lines := bufio.NewScanner(scrape.Body); lines.Scan(); {
		if strings.HasPrefix(lines.Text(), "xdpudt_info") {
			fmt.Println(lines.Text())
		}
	}
	// Output: xdpudt_info{endpoint="replication",fallback="false",path="udp",xdp_mode=""} 1
}

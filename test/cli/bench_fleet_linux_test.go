package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// asIperf3 runs a command of bench through a link of that name.
func asIperf3(p *process) *process {
	link := tempFile(p.t, "iperf3")
	must(p.t, os.Symlink(p.cmd.Path, link))
	p.cmd.Path, p.cmd.Args = link, append([]string{link}, p.cmd.Args[2:]...)
	return p
}

func TestCalledIperf3(t *testing.T) {
	t.Parallel()
	l := testenv.Pair(t, netlab.Options{})
	asIperf3(command(t, "bench --version")).exits(0, `^iperf 3\.\d+ .*xdpudt`)
	asIperf3(command(t, "bench")).exits(1, "^iperf3: error - ", "iperf3 --help")
	asIperf3(command(t, "bench -s -D -1 --idle-timeout 60")).in(l.B).exits(0)
	start := asIperf3(command(t, "bench -J -n 1K -p 5201 -c "+l.B.IPv4.String())).in(l.A).exits(0).report().Start
	equal(t, "protocol", start.TestStart.Protocol, "TCP")
}

// get fetches a page from inside a host, and returns "" until it can.
func get(h *netlab.Host, page string) string {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(_ context.Context, network, addr string) (conn net.Conn, err error) {
		err = h.Do(func() (err error) { conn, err = net.Dial(network, addr); return err })
		return conn, err
	}}}
	response, err := client.Get(page)
	if err != nil {
		return ""
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return string(body)
}

func TestPrometheusScrapesAFleet(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	prometheus, promtool := testenv.NeedProgram(t, "prometheus", "prometheus"), testenv.NeedProgram(t, "promtool", "prometheus")
	other := func(program, line string) *process {
		p := command(t, line)
		p.cmd.Path = program
		return p
	}
	l := testenv.Bridged(t, 4, netlab.Options{})
	var targets []string
	for _, h := range l.Hosts[1:] {
		targets = append(targets, h.IPv4.String()+":9100")
	}
	config := tempFile(t, "prometheus.yml")
	must(t, os.WriteFile(config, fmt.Appendf(nil, "scrape_configs: [{job_name: bench, scrape_interval: 1s, static_configs: [{targets: ['%s']}]}]",
		strings.Join(targets, "','")), 0o600))
	other(prometheus, "--web.listen-address 127.0.0.1:9090 --config.file "+config+" --storage.tsdb.path "+t.TempDir()).in(l.A).start()

	for i, h := range l.Hosts[1:] {
		server := readyServer(command(t, "bench -s --metrics :9100 --server-max-duration 100"+devFlag(h, i == 0)).in(h), h.IPv4.String())
		server.client("-n 100K -R").in(l.A).exits(0)
		server.client(fmt.Sprint("-u -l 100 -k ", 10*(i+1))).in(l.A).exits(0)
		server.client("-t 101").in(l.A).exits(1)
	}
	command(t, "bench -s -p 0 --metrics :9100").in(l.B).exits(1, "--metrics.*in use")
	check := other(promtool, "check metrics")
	check.cmd.Stdin = strings.NewReader(get(l.A, "http://"+targets[0]+"/metrics"))
	check.exits(0)

	for query, want := range map[string]string{
		`sum(xdpudt_bench_tests_total{result="ok"})`:                    "6",
		`sum(xdpudt_bench_refused_tests_total)`:                         "3",
		`sum(xdpudt_bench_running_tests)`:                               "0",
		`sum(xdpudt_bench_bytes_total{kind="stream",direction="send"})`: "307200",
		`sum(xdpudt_bench_arrived_datagrams_total)`:                     "60",
		`count(xdpudt_bench_last_jitter_seconds)`:                       "3",
		`count(xdpudt_info{path="xdp"})`:                                "1",
	} {
		eventually(t, query+" is "+want, func() bool {
			var answer struct {
				Data struct {
					Result []struct{ Value [2]json.Number }
				}
			}
			_ = json.Unmarshal([]byte(get(l.A, "http://127.0.0.1:9090/api/v1/query?query="+url.QueryEscape(query))), &answer) // until it is up
			return len(answer.Data.Result) == 1 && answer.Data.Result[0].Value[1].String() == want
		})
	}
}

package cli

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/cc"
)

func TestBenchFlagsInJSON(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "")
	received := func(want int64) func(*testing.T, *bench.Report) {
		return func(t *testing.T, r *bench.Report) { equal(t, "bytes", r.End.SumReceived.Bytes, want) }
	}
	for flags, check := range map[string]func(*testing.T, *bench.Report){
		"-n 1":                            received(1),
		"--bytes 1000001 --parallel 3":    received(1000001),
		"-n 2 -P 4":                       received(2),
		"-k 10 -l 1K":                     received(10 << 10),
		"--blockcount 3 --length 1M":      received(3 << 20),
		"-n 1K -l 1 -4 -N -Z -d":          received(1 << 10),
		"-n 1M -B 127.0.0.1 --version4":   received(1 << 20),
		"-n 64K --spin --allow 127.0.0.1": received(64 << 10),
		"-n 1M": func(t *testing.T, r *bench.Report) {
			equal(t, "path", r.XDPUDT.Path, xdpudt.PathUDP)
			equal(t, "protocol", r.Start.TestStart.Protocol, "UDT")
			equal(t, "controller", r.End.SenderCongestion, cc.Default().Name())
			equal(t, "verified", r.XDPUDT.Verified, false)
		},
		"-t 0.4 -b 2M -i 0.1": func(t *testing.T, r *bench.Report) {
			// A loaded machine may deliver less, or later, but never more.
			if got := r.End.SumReceived; got.Bytes > 100_000 || got.BitsPerSecond > 2.02e6 || got.Seconds < 0.39 || len(r.Intervals) < 2 {
				t.Errorf("received %+v in %d intervals", got, len(r.Intervals))
			}
			equal(t, "target", r.Start.TargetBitrate, 2e6)
		},
		"--time 0.2 --bitrate 9M --fq-rate 3M -i 0": func(t *testing.T, r *bench.Report) {
			equal(t, "target", r.Start.TargetBitrate, 3e6)
			equal(t, "intervals", len(r.Intervals), 1)
		},
		"-n 1M -P 4": func(t *testing.T, r *bench.Report) {
			ports := map[int]bool{}
			for _, c := range r.Start.Connected {
				ports[c.LocalPort] = true
			}
			equal(t, "source ports", len(ports), 4)
		},
		"-n 3M -R --verify": func(t *testing.T, r *bench.Report) {
			equal(t, "reverse", r.Start.TestStart.Reverse, 1)
			equal(t, "sender", r.End.SumSent.Sender, false)
			equal(t, "verified", r.XDPUDT.Verified, true)
		},
		"-n 1M --bidir -P 2 --verify": func(t *testing.T, r *bench.Report) {
			equal(t, "streams", len(r.End.Streams), 4)
			equal(t, "sent back", r.End.SumSentBidirReverse.Bytes, 1<<20)
			equal(t, "received back", r.End.SumReceivedBidirReverse.Bytes, 1<<20)
		},
		"-t 0.3 -O 0.2 -i 0.1 -b 4M": func(t *testing.T, r *bench.Report) {
			first, last := r.Intervals[0].Sum, r.Intervals[len(r.Intervals)-1].Sum
			if !first.Omitted || last.Omitted || r.End.SumReceived.Bytes >= 250_000 {
				t.Errorf("first %+v, last %+v, total %+v", first, last, r.End.SumReceived)
			}
		},
		"-n 2M -w 64K": func(t *testing.T, r *bench.Report) {
			equal(t, "sock_bufsize", r.Start.SockBufsize, 64<<10)
		},
		"-n 1M -M 1000": func(t *testing.T, r *bench.Report) {
			equal(t, "MSS", r.Start.MSS, 1000)
			equal(t, "MTU", r.Intervals[0].Streams[0].PMTU, 1044)
		},
		"-n 100K -R -C aimd:alpha=2": func(t *testing.T, r *bench.Report) {
			equal(t, "the server's controller", r.End.SenderCongestion, "aimd")
		},
		"-n 1K -T <a&b> --extra-data x=1 --json-tcp": func(t *testing.T, r *bench.Report) {
			equal(t, "labels", r.Title+" "+r.ExtraData+" "+r.Start.TestStart.Protocol, "<a&b> x=1 TCP")
		},
		"-n 1K --get-server-output": func(t *testing.T, r *bench.Report) {
			equal(t, "server's text", strings.HasPrefix(r.ServerOutputText, "Accepted connection from 127.0.0.1"), true)
		},
		"--latency -t 0.1 -l 2000": func(t *testing.T, r *bench.Report) {
			l := r.XDPUDT.Latency
			if l.Samples == 0 || l.Min <= 0 || !slices.IsSorted([]float64{l.Min, l.P50, l.P90, l.P99, l.P999, l.Max}) {
				t.Errorf("latency %+v", l)
			}
		},
		"--latency=load -n 200K -b 8M": func(t *testing.T, r *bench.Report) {
			received(200<<10)(t, r)
			equal(t, "has round trips", r.XDPUDT.Latency.Samples > 0, true)
		},
	} {
		t.Run(flags, func(t *testing.T) {
			r := command(t, "bench -J -c 127.0.0.1 -p "+server.port+" "+flags).exits(0).report()
			equal(t, "error", r.Error, "")
			equal(t, "bytes sent", r.End.SumSent.Bytes, r.End.SumReceived.Bytes)
			if r.Start.TestStart.Omit == 0 {
				var sum int64
				for _, i := range r.Intervals {
					sum += i.Sum.Bytes
				}
				equal(t, "the intervals' bytes", sum, r.End.SumReceived.Bytes)
			}
			check(t, r)
		})
	}
}

func TestBenchFlagsInText(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "")
	const row = `^\[  5\]   0\.00-\d\.\d\d   sec  `
	for flags, patterns := range map[string][]string{
		"-n 1M": {
			`^Connecting to host 127.0.0.1, port \d+$`,
			`^\[ ID\] Interval           Transfer     Bitrate         Retr  Cwnd +RTT +Loss +Capacity$`,
			row + `1.00 MBytes  .... \w?bits/sec +\d+             sender$`,
			row + `1.00 MBytes  .... \w?bits/sec                  receiver$`,
			`^Bottleneck: (path|CPU|window|application|host drops) \(.*\)\n\niperf Done.$`,
		},
		"-n 1M -f K":                        {` KBytes/sec .*receiver$`},
		"-n 1M --format g":                  {` Gbits/sec .*receiver$`},
		"-n 1M -P 2":                        {`^\[SUM\].* 1.00 MBytes .*receiver$`},
		"-n 1M --reverse --verify":          {`^Reverse mode, remote host 127.0.0.1 is sending$`, `^Verified: `},
		"-n 1M --bidir":                     {`^\[  5\]\[TX-C\].*sender$`, `^\[  6\]\[RX-C\].*receiver$`, `^Bottleneck to the client: `},
		"-n 1K --omit 0.1 -b 1M":            {`\(omitted\)$`},
		"-n 1K --title 100%s":               {`\A(100%s:  .*\n)+\z`},
		"-n 1K --timestamps=%Y-%m_":         {`\A(\d{4}-\d\d_.*\n)+\z`},
		"-n 1K --timestamps --forceflush":   {`^\w{3} \w{3} .\d \d\d:\d\d:\d\d \d{4} iperf Done.$`},
		"-n 1K -V":                          {`^CPU Utilization: `, `^Starting Test: protocol: UDT, 1 streams`},
		"-n 1K --window 8K":                 {`raised to 64K`},
		"-n 1K --get-server-output":         {`^Server output:\nAccepted connection`},
		"-n 1K --no-delay --pacing-timer 5": {`-N \(--no-delay\) has no effect here`, `--pacing-timer has no effect here`},
		"--latency -t 0.1":                  {`^\[RTT\] `, `^Latency \(idle\): \d+ round trips, min .* p99.9 `},
	} {
		t.Run(flags, func(t *testing.T) {
			command(t, "bench -c 127.0.0.1 -p "+server.port+" "+flags).exits(0, patterns...)
		})
	}
}

func TestBenchJSONStream(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "-1 -J")
	client := server.client("--json-stream --get-server-output -t 0.3 -i 0.1 -b 1M").exits(0)
	var events []string
	for line := range strings.Lines(client.stdout.String()) {
		var e struct {
			Event string
			Data  json.RawMessage
		}
		must(t, json.Unmarshal([]byte(line), &e))
		events = append(events, e.Event)
	}
	equal(t, "events", fmt.Sprint(slices.Compact(events)), "[start interval server_output_json end]")
	r := server.exits(0).report()
	client.await(fmt.Sprintf(`^{"event":"end".*"sum_received":{[^}]*"bytes":%d,.*"xdpudt":{"path":"udp"`, r.End.SumReceived.Bytes))
	equal(t, "the server's client", r.Start.AcceptedConnection.Host, "127.0.0.1")
}

func TestBenchFiles(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "")
	log, svg, png, capture := tempFile(t, "log"), tempFile(t, "p.svg"), tempFile(t, "p.png"), tempFile(t, "c.pcap")
	must(t, os.WriteFile(log, []byte("before\n"), 0o600))
	quiet := server.client("-n 100K --bidir -T a<b", "--logfile", log, "--plot", svg, "--pcap", capture).exits(0)
	equal(t, "output", quiet.output(), "")
	server.client("--latency -t 0.1", "--plot", png).exits(0)
	for path, want := range map[string]string{log: "before\na<b:  Connecting", svg: "a&lt;b", png: "\x89PNG", capture: "XUDTDATA"} {
		if !strings.Contains(contents(t, path), want) {
			t.Errorf("%s lacks %q", path, want)
		}
	}
}

func TestBadArguments(t *testing.T) {
	t.Parallel()
	silent := "127.0.0.1 -p " + heldPort(t)
	for line, want := range map[string]string{
		"nonsense":                               "unknown command",
		"bench":                                  `either be a client \(-c HOST\) or a server`,
		"bench -s -c HOST":                       "cannot be both",
		"bench -s -t 1":                          `-t \(--time\) is for a client`,
		"bench -s -A 0,1":                        "takes one CPU",
		"bench -s --max-clients 0":               "at least 1",
		"bench -s --server-bitrate-limit 1G/100": "from 0.1 to 60",
		"bench -c HOST -1":                       "is for a server",
		"bench -c 127.0.0.1:1":                   "give the port with -p",
		"bench -c 127.0.0.1 -p 0":                "from 1 to 65535",
		"bench -c HOST -p 70000":                 "out of range",
		"bench -c HOST stray":                    `unexpected argument "stray"`,
		"bench -c HOST --frobnicate":             "unknown flag",
		"bench -c HOST -b 1GB":                   "write 1G if you mean bits per second, or 8G if",
		"bench -c HOST -b 1":                     "from 1K to 10T",
		"bench -c HOST -t -1":                    "not negative",
		"bench -c HOST -t 1 -n 1M":               "only one of",
		"bench -c HOST -k 1T -l 1M -n 1":         "only one of",
		"bench -c HOST -k 1000T -l 1M":           "too large",
		"bench -c HOST -R --bidir":               "both reverse",
		"bench -c HOST -P 0":                     "from 1 to 128",
		"bench -c HOST -P 129":                   "from 1 to 128",
		"bench -c HOST -l 2M":                    "to 1M",
		"bench -c HOST -w 3G":                    "under 2G",
		"bench -c HOST -i 0.01":                  "from 0.1 to 60",
		"bench -c HOST -f x":                     "k, m, g or t",
		"bench -c HOST -A x":                     "a CPU's number",
		"bench -c HOST -A 60000":                 "CPU",
		"bench -c HOST -4 -6":                    "exclude each other",
		"bench -c HOST -C vegas":                 "choose from .*daimd",
		"bench -c HOST -C aimd:gamma=1":          "alpha",
		"bench -c HOST --latency -R":             "use --latency=load",
		"bench -c HOST --latency load":           "with the equals sign",
		"bench -c HOST --latency=busy":           "choose idle or load",
		"bench -c HOST --plot x.gif":             `\.svg or \.png`,
		"bench -c HOST --plot /no/dir/x.svg":     "no such file",
		"bench -c HOST --logfile /no/dir/x":      "no such file",
		"bench -c HOST --timestamps=%Q":          "%Q is not supported",
		"bench -c HOST --xdp copy":               "name the interface with --dev",
		"bench -c HOST --busy-poll":              "name the interface with --dev",
		"bench -c HOST --hw-stamps":              "name the interface with --dev",
		"bench -c HOST --xdp fast":               "choose from auto, zerocopy, copy, generic",
		"bench -c HOST --dev nosuchdev0":         "nosuchdev0",
		"bench -c HOST --allow x":                "an address or a prefix",
		"bench -c HOST --connect-timeout 100":    "unable to connect to server.*no answer",
		"send":                                   "takes HOST:PORT",
		"send 127.0.0.1":                         "is not HOST:PORT",
		"send -l 127.0.0.1:0 /no/file":           "no such file",
		"send -l 127.0.0.1:0 /":                  "is a directory",
		"recv -l 127.0.0.1:0 /no/dir/x":          "create /no/dir/x: no such file",
		"recv -l 127.0.0.1:0 /":                  "is a directory",
		"recv -l 127.0.0.1:0 --dev nosuchdev0":   "nosuchdev0",
		"demo --loss 0.1":                        "write 0.1% or 10%",
		"demo --rtt 100":                         "write 100ms or 100s",
		"demo -t 0":                              "more than 0",
	} {
		t.Run(line, func(t *testing.T) { command(t, strings.ReplaceAll(line, "HOST", silent)).exits(1, want) })
	}
}

func TestForeignFlagsSaySo(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "")
	for _, flag := range []string{
		"sctp", "xbind=1", "nstreams=1", "mptcp", "file=1", "bind-dev=1", "flowlabel=1",
		"username=1", "rsa-public-key-path=1", "rsa-private-key-path=1", "authorized-users-path=1",
		"time-skew-threshold=1", "use-pkcs1-padding", "repeating-payload",
	} {
		server.client("-n 1 --"+flag).exits(1, strings.TrimSuffix(flag, "=1")+`\)? has no meaning here: \S`)
	}
	for _, flag := range []string{"no-delay", "zerocopy", "skip-rx-copy", "pacing-timer=1", "dont-fragment", "udp-counters-64bit", "gsro"} {
		server.client("-n 1 --"+flag).exits(0, strings.TrimSuffix(flag, "=1")+`\)? has no effect here: \S`)
	}
}

func TestFailureIsValidJSON(t *testing.T) {
	t.Parallel()
	port := heldPort(t)
	for flags, want := range map[string]string{
		"-c 127.0.0.1 --connect-timeout 100": "no answer",
		"-c 127.0.0.1 -b 1GB":                "8G",
		"-c 127.0.0.1 -P 500":                "128",
		"-s -B 127.0.0.1":                    "in use",
	} {
		if r := command(t, "bench -p "+port+" "+flags+" -J").exits(1, want).report(); !strings.Contains(r.Error, want) {
			t.Errorf("%s: the error is %q", flags, r.Error)
		}
	}
}

func TestHelpAndCompletion(t *testing.T) {
	t.Parallel()
	command(t, "bench --help").exits(0, `^Examples:`, `^Client:\n +-c, --client HOST`)
	command(t, "bench -v").exits(0, `^xdpudt \S+$`)
	command(t, "completion bash").exits(0, "__start_xdpudt")
	command(t, "__complete bench -C", "").exits(0, "^daimd$")
	command(t, "__complete bench --xdp", "").exits(0, "^zerocopy$")
}

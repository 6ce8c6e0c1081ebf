package cli

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/xdpudt/xdpudt/bench"
)

func TestDatagramOptions(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "")
	r := server.client("-u -J -k 3").exits(0).report()
	equal(t, "default rate", r.Start.TestStart.TargetBitrate, 1<<20)
	equal(t, "default size", r.Start.TestStart.BlockBytes, 9000-52)
	r = server.client("-u -J -n 1001 -l 100 -P 4 --bidir --verify --latency=load").exits(0).report()
	equal(t, "datagrams for -n", r.End.SumBidirReverse.Packets, 11)
	equal(t, "verified", r.XDPUDT.Verified, true)
	equal(t, "at the lowest rate", server.client("-u -J -b 1K -t 0.2").exits(0).report().End.Sum.Packets <= 1, true)
	server.client("-u -R -b 10T -l 8972 -O 0.1 -t 0.1 -V --get-server-output").exits(0, "omitted", "Server output")
	for flags, want := range map[string]string{
		"-u -l 15":              "at least 16 bytes",
		"-u -l 8973":            "use -l 8972 or less",
		"-u --latency":          "--latency=load",
		"--search":              "add -u",
		"-u --search 1%":        "--search=1%",
		"-u --search=0.1":       "write 0.1% or 10%",
		"-u --search=100%":      "under 100%",
		"-u --search -t 0":      "at least 100ms",
		"-u --search -n 1M":     "leave out -n",
		"-S 256":                "0 to 255",
		"--dscp 64":             "0 to 63",
		"--dscp af44":           "a name such as",
		"-S 4 --dscp 1":         "give one",
		"--metrics 127.0.0.1:0": "for a server",
	} {
		server.client(flags).exits(1, want)
	}
}

func TestServerLimitsApplyToDatagrams(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "--server-bitrate-limit 2M --server-max-duration 50")
	server.client("-u -b 0 -R").exits(1, "set a rate with -b")
	server.client("-u -P 2").exits(1, "lower -b")
	server.client("-u -t 51").exits(1, "lower -t")
	found := server.client("-u -J --search -t 0.2 -R -l 100").exits(0).report().XDPUDT.Search.Frames[0]
	for _, trial := range found.Trials {
		if trial.Asked == 0 || trial.Asked > 2500 {
			t.Errorf("a trial at %g a second", trial.Asked)
		}
	}
	serveBench(t, "--server-max-duration 0.1").client("-u -k 1M").exits(1, "passed this server's limit")
}

func TestSearchIsOneTest(t *testing.T) {
	t.Parallel()
	server, plot := serveBench(t, "-1 -J"), tempFile(t, "search.svg")
	server.client("-u --search=50% -t 0.1 -b 20M --bidir -P 2 --verify --plot", plot).
		exits(0, `^ +64 +\d+ .*\[[# ]{20}\] +[\d.]+%  \w`, "Ethernet at 20.0 Mbit/s", "Verified")
	var frames []int64
	for _, found := range server.exits(0).report().XDPUDT.Search.Frames {
		frames = append(frames, found.FrameBytes)
		if found.Limit == "" || found.Limit == bench.SearchLimitServer || found.PacketsPerSecond > found.WireLimit {
			t.Errorf("%+v", found)
		}
	}
	equal(t, "frames", fmt.Sprint(frames), "[64 128 256 512 1024 1280 1518 9018]")
	equal(t, "the wire is in the plot", strings.Contains(contents(t, plot), "limit at 20.0 Mbit/s"), true)

	client := serveBench(t, "").client("-u --search -t 30 -b 1M").start()
	client.await("Searching")
	client.signal(syscall.SIGINT).exits(0, "interrupt")
}

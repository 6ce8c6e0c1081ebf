package cli

import (
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

var (
	wires    = flag.Int("wires", 0, "random emulated wires on which to check the datagram counts and the search")
	wireSeed = flag.Uint64("wire-seed", 1, "seed of those wires")
)

func devFlag(h *netlab.Host, xdp bool) string {
	if xdp {
		return " --dev " + h.Dev
	}
	return ""
}

// isTestDatagram leaves out the signs of life.
func isTestDatagram(payload []byte) bool {
	return wire.IsDatagram(payload) && len(payload) > wire.HeaderBytes
}

func TestDatagramCountsEqualTheWires(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(*wireSeed, 0))
	for i := range 2 + *wires {
		cfg := netlab.WireConfig{
			BitsPerSecond: 5e6 + 40e6*random.Float64(), RTT: time.Duration(random.Int64N(int64(40 * time.Millisecond))),
			Loss: 0.1 * random.Float64(), ReverseLoss: 0.05, Duplicate: 0.05 * random.Float64(),
			Reorder: 0.05 * random.Float64(), ReorderDelay: time.Duration(1+random.IntN(30)) * time.Millisecond,
			Seed: random.Uint64(), Counted: isTestDatagram,
		}
		size, reverse, xdp := 17+random.IntN(1400), i%2 == 1, i%3 != 1
		attempt := func(t *testing.T) (disturbance string) {
			l := testenv.Emulated(t, cfg)
			client, server, flags := l.A, l.B, fmt.Sprintf("-u -J --verify -k 2000 -l %d -b %d", size, size*8*5000)
			addr := server.IPv4
			if reverse {
				client, server, addr, flags = l.B, l.A, l.A.IPv6, flags+" -R"
			}
			r := readyServer(command(t, "bench -s"+devFlag(server, xdp)).in(server), addr.String()).
				client(flags + devFlag(client, xdp)).in(client).exits(0).report()
			w, x, sum := l.Wire.Stats().Forward, r.XDPUDT, r.End.Sum
			t.Logf("%d bytes: %d lost, %d out of order, %d duplicates", size, sum.LostPackets, sum.OutOfOrder, x.Duplicates)
			equal(t, "sent", sum.Packets, 2000)
			if w.Overruns > 0 || x.HostDrops > 0 || w.MaxLateness > 200*time.Millisecond {
				return fmt.Sprintf("%d overruns, %d host drops, %v late", w.Overruns, x.HostDrops, w.MaxLateness)
			}
			equal(t, "entered", int64(w.Entered), sum.Packets)
			equal(t, "lost", sum.LostPackets, int64(w.Lost+w.QueueDrops))
			equal(t, "lost on the path", x.LostOnPath, sum.LostPackets)
			equal(t, "out of order", sum.OutOfOrder, int64(w.Overtaken))
			equal(t, "duplicates", x.Duplicates, int64(w.Duplicated))
			equal(t, "bytes", r.End.SumReceived.Bytes, int64(w.Delivered-w.Duplicated)*int64(size))
			return ""
		}
		t.Run(fmt.Sprint(i), func(t *testing.T) { repeatWhileDisturbed(t, func() string { return attempt(t) }) })
	}
}

// This asserts a rate, and so is not run by default.
func TestSearchFindsTheWiresRate(t *testing.T) {
	random := rand.New(rand.NewPCG(*wireSeed, 1))
	for i := range *wires {
		cfg := netlab.WireConfig{BitsPerSecond: 2e6 * math.Pow(100, random.Float64()), RTT: time.Duration(random.Int64N(int64(100 * time.Millisecond)))}
		size := []int{18, 82, 210, 466, 978, 1234, 1472}[random.IntN(7)]
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			l := testenv.Emulated(t, cfg)
			found := readyServer(command(t, "bench -s"+devFlag(l.B, i%2 == 0)).in(l.B), l.B.IPv4.String()).
				client(fmt.Sprint("-u -J --search -l ", size, devFlag(l.A, i%2 == 0))).in(l.A).exits(0).report().XDPUDT.Search.Frames[0]
			off := 100 * (found.IPRate/cfg.BitsPerSecond - 1)
			t.Logf("%.1f Mbit/s, %v, %d bytes: %+.2f%% in %d trials, limited by %s", cfg.BitsPerSecond/1e6, cfg.RTT, size, off, len(found.Trials), found.Limit)
			if math.Abs(off) > 2 || found.Limit != bench.SearchLimitPath {
				t.Errorf("%+v", found.Trials)
			}
		})
	}
}

func TestDatagramCountsAgreeWithTheDevices(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	for _, xdp := range []bool{true, false} {
		l := testenv.Pair(t, netlab.Options{Queues: 2})
		r := readyServer(command(t, "bench -s"+devFlag(l.B, xdp)).in(l.B), l.B.IPv4.String()).
			client("-u -J -b 0 -l 16 -k 50000 -P 3" + devFlag(l.A, xdp)).in(l.A).exits(0).report()
		sent, _, err := l.A.Packets()
		must(t, err)
		x := r.XDPUDT
		// The device also carried the test's connections, ARP and IPv6's greetings.
		if others := int64(sent) - (50000 - x.LostInSender); others < 0 || others > 500 {
			t.Errorf("the device sent %d, and the test reports %+v", sent, x.DatagramTotals)
		}
		equal(t, "lost on a cable", x.LostOnPath, 0)
		equal(t, "accounted for", x.Received+x.LostInSender+x.LostInReceiver, 50000)
		equal(t, "the interface read", x.ReceiverDrops.Interface, l.B.Dev)
		equal(t, "fallback", x.FallbackReason+x.Remote.FallbackReason, "")
	}
}

func TestDatagramsLostInAHostAreNotThePaths(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	l := testenv.Pair(t, netlab.Options{})
	server := readyServer(command(t, "bench -s --dev "+l.B.Dev).in(l.B), l.B.IPv4.String())
	client := server.client("-u -J -b 20M -l 64 -t 0 --dev " + l.A.Dev).in(l.A).start()
	server.await("pps")
	server.signal(syscall.SIGSTOP)
	before, _, _ := l.A.Packets()
	eventually(t, "the ring has overflowed", func() bool { sent, _, _ := l.A.Packets(); return sent > before+12000 })
	server.signal(syscall.SIGCONT)
	if x := client.signal(syscall.SIGINT).exits(0).report().XDPUDT; x.LostInReceiver == 0 || x.LostOnPath > 0 || x.Bottleneck != bench.BottleneckHostDrops {
		t.Errorf("with the server stopped: %+v", x.DatagramTotals)
	}

	must(t, l.A.Shape(5e6, 0, 5*time.Millisecond))
	if x := server.client("-u -J -b 0 -k 2000").in(l.A).exits(0).report().XDPUDT; x.LostInSender == 0 || x.LostOnPath > 0 {
		t.Errorf("with a queue in the client: %+v", x.DatagramTotals)
	}
}

func TestDatagramsOutliveTheirConnectionsPackets(t *testing.T) {
	t.Parallel()
	// The wire takes one datagram in a hundred, in either direction, and as few of the rest.
	l := testenv.Emulated(t, netlab.WireConfig{BitsPerSecond: 1e6, RTT: 2 * time.Millisecond})
	r := readyServer(command(t, "bench -s --snd-timeout 3000").in(l.B), l.B.IPv4.String()).
		client("-u -J --bidir -l 50 -b 8M -t 5 --snd-timeout 3000").in(l.A).exits(0).report()
	if r.End.Sum.LostPackets == 0 || r.End.SumBidirReverse.LostPackets == 0 {
		t.Errorf("the wire was not flooded: %+v", r.End)
	}
}

func TestServerStopsSendingToASilentClient(t *testing.T) {
	t.Parallel()
	l := testenv.Routed(t, netlab.Options{})
	testenv.NeedProgram(t, "nft", "nftables")
	_, err := l.ToA.Command(t.Context(), "nft", "add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; "+
		"add rule ip nat out oifname "+l.ToB.Dev+" masquerade random")
	must(t, err)
	server := readyServer(command(t, "bench -s -i 0.2 --snd-timeout 60000").in(l.B), l.B.IPv4.String())
	client := server.client("-u -R -t 0 -i 0.2").in(l.A).start()
	client.await(`/[1-9]\d* \(0%\)`)
	server.await("connected to " + l.ToB.IPv4.String())
	client.signal(syscall.SIGSTOP)
	server.await(`( 0  0 pps\n.*){3}`)
	client.signal(syscall.SIGCONT)
	server.await(`( 0  0 pps\n.*){3} [1-9]\d* pps`)
	client.signal(syscall.SIGINT).exits(0, "the server paused for")
}

func TestBothEndsMarkTheirPackets(t *testing.T) {
	t.Parallel()
	l := testenv.Emulated(t, netlab.WireConfig{})
	var mu sync.Mutex
	var classes map[byte]int
	l.Wire.Tap(func(frame []byte) {
		class := frame[15] >> 2
		if frame[14]>>4 == 6 {
			class = byte(binary.BigEndian.Uint16(frame[14:]) >> 6 & 63)
		}
		mu.Lock()
		defer mu.Unlock()
		if len(frame) > 1400 && classes != nil && !bytes.Contains(frame, []byte(`_ns":`)) { // and so is no control message
			classes[class]++
		}
	})
	for port, xdp := range map[int]bool{1000: false, 2000: true} {
		server := readyServer(command(t, fmt.Sprint("bench -s -p ", port, devFlag(l.B, xdp))).in(l.B), l.B.IPv4.String())
		for flags, want := range map[string]byte{"-u -b 0 -S 0xb8": 46, "--dscp AF21": 18, "-u -b 0 --dscp 9 -6": 9, "-S 040 -6": 8, "-u -b 0": 0} {
			if server.addr = l.B.IPv4.String(); strings.HasSuffix(flags, "-6") {
				server.addr = l.B.IPv6.String()
			}
			mu.Lock()
			classes = map[byte]int{}
			mu.Unlock()
			r := server.client("-J --bidir -n 20K " + flags + devFlag(l.A, xdp)).in(l.A).exits(0).report()
			mu.Lock()
			if len(classes) != 1 || classes[want] < 28 || r.Start.TestStart.TOS != int(want)<<2 {
				t.Errorf("%s: saw classes %v and tos %d, want %d", flags, classes, r.Start.TestStart.TOS, want)
			}
			mu.Unlock()
		}
	}
}

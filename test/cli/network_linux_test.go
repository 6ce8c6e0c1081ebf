package cli

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

func TestBenchOverXDP(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	network := testenv.Pair(t, netlab.Options{Queues: 2})
	a, b := network.A, network.B
	command(t, "bench -s --dev "+b.Dev).in(b).unprivileged().exits(1, "(?i)run as root.*cap_")
	server := readyServer(command(t, "bench -s --dev "+b.Dev).in(b), b.IPv4.String())
	equal(t, "the default port", server.port, "9000")

	x := server.client("-J -n 8M -P 4 --bidir --verify --dev " + a.Dev).in(a).exits(0).report().XDPUDT
	equal(t, "link", x.Link, bench.Link{Path: xdpudt.PathXDP, XDPMode: xdpudt.XDPCopy, Timestamps: xdpudt.StampXDP})
	equal(t, "the server's link", x.Remote, x.Link)

	r := command(t, "bench -J -6 -n 1M -P 2 --cport 7000 --xdp generic -c "+b.IPv6.String()+" --dev "+a.Dev).in(a).exits(0).report()
	equal(t, "mode", r.XDPUDT.XDPMode, xdpudt.XDPGeneric)
	equal(t, "second stream", r.Start.Connected[1], bench.Connection{
		Socket: 6, LocalHost: a.IPv6.String(), LocalPort: 7001, RemoteHost: b.IPv6.String(), RemotePort: 9000,
	})
	server.client("-6").in(a).exits(1)
	server.client("--xdp zerocopy --dev "+a.Dev).in(a).exits(1, "zero-?copy")

	// A peer on the same host cannot be reached through the interface.
	server.client("-n 1K").in(b).exits(0, "NOT AF_XDP")
	server.await("NOT AF_XDP")
	local := readyServer(command(t, "bench -s").in(a), a.IPv4.String())
	local.client("-n 1K --dev "+a.Dev).in(a).exits(1, "would not use AF_XDP")
	command(t, "send --dev "+a.Dev+" "+a.IPv4.String()+":9000").in(a).exits(1, "would not use AF_XDP")
	command(t, "probe --dev "+a.Dev+" "+a.IPv4.String()).in(a).exits(1, "would not use AF_XDP")
}

func TestDataThatTookTheKernelIsNotCalledXDP(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	testenv.NeedProgram(t, "ip", "iproute2")
	l := testenv.Routed(t, netlab.Options{})
	second, _, err := l.AddCable(l.A, l.ToA, "second", 9)
	if err != nil {
		t.Fatal(err)
	}
	server := readyServer(command(t, "bench -s").in(l.B), l.B.IPv4.String())
	client := "-R -n 1M --dev " + l.A.Dev
	if x := server.client("-J " + client).in(l.A).exits(0).report().XDPUDT; x.FallbackReason != "" || x.ByPath.ReceivedXDP < 700 {
		t.Errorf("by the named device: %+v", x)
	}
	if _, err := l.ToA.Command(t.Context(), "ip", "route", "add", l.A.IPv4.String(), "via", second.IPv4.String()); err != nil {
		t.Fatal(err)
	}
	server.client(client).in(l.A).exits(0, "NOT AF_XDP .*received through the kernel")
	x := server.client("-J " + client).in(l.A).exits(0).report().XDPUDT
	if x.FallbackReason == "" || x.ByPath.ReceivedXDP > 0 || x.ByPath.ReceivedKernel < 700 || x.RemoteByPath.SentKernel < 700 {
		t.Errorf("by another: %+v", x)
	}
}

func TestBottleneckOnEmulatedPath(t *testing.T) {
	t.Parallel()
	network := testenv.Emulated(t, netlab.WireConfig{BitsPerSecond: 20e6, RTT: 60 * time.Millisecond, Loss: 0.01})
	server := readyServer(command(t, "bench -s").in(network.B), network.B.IPv4.String())
	for flags, want := range map[string]bench.Bottleneck{
		"-t 1.5":                       bench.BottleneckPath,
		"-t 1 -b 500K":                 bench.BottleneckApplication,
		"-t 1 -w 64K -C fixed:rate=1G": bench.BottleneckWindow,
	} {
		x := server.client("-J --verify " + flags).in(network.A).exits(0).report().XDPUDT
		if x.Bottleneck != want || x.RTT < 60_000 {
			t.Errorf("%s: got %+v, want %s and an RTT of 60 ms or more", flags, x.Direction, want)
		}
		if want != bench.BottleneckPath {
			continue
		}
		// While a busy machine makes the wire late, the capacity is rightly unknown.
		for tries := 0; x.Capacity == 0 && tries < 20; tries++ {
			x = server.client("-J --verify " + flags).in(network.A).exits(0).report().XDPUDT
		}
		if x.LostPackets == 0 || x.Capacity == 0 {
			t.Errorf("%s: no loss or capacity in %+v", flags, x.Direction)
		}
	}
}

func TestTransferWithLibudt(t *testing.T) {
	t.Parallel()
	testenv.NeedLibudt(t)
	testenv.NeedXDP(t)
	network := testenv.Pair(t, netlab.Options{})
	a, b := network.A, network.B
	peer := libudt.Options{Role: libudt.Listen, Job: libudt.Receive, Local: netip.AddrPortFrom(b.IPv4, 9000)}
	in, data := randomFile(t, 1<<20+3)
	result := testenv.Libudt(t, b, peer)
	command(t, "send --dev "+a.Dev, peer.Local.String(), in).in(a).exits(0)
	equal(t, "libudt's hash", result().Hash, libudt.Hash([]byte(data)))

	recv := command(t, "recv -l :9001 --dev "+a.Dev).in(a).start()
	recv.await(listeningOn)
	peer = libudt.Options{Role: libudt.Connect, Job: libudt.Send, Local: netip.AddrPortFrom(b.IPv4, 0), Remote: netip.AddrPortFrom(a.IPv4, 9001), Seed: 2, Bytes: 1<<20 + 3}
	testenv.Libudt(t, b, peer)()
	equal(t, "libudt's data is right", recv.exits(0).stdout.String() == string(peer.Stream()), true)
}

func TestDemo(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	command(t, "demo -t 0.3").exits(0, "AF_XDP in copy mode", `^ +0\.\d s .*bit/s +copy`, "every byte verified")
	command(t, "demo -t 0.5 --rate 20M --rtt 30ms --loss 5% --queue 24ms -C aiad --xdp generic").
		exits(0, "emulated wire of 20.0 Mbit/s, 30ms RTT, 5% loss, 24ms queue", ` generic `, "every byte verified", "^Controller aiad", `^Wire: of \d+ packets`)
	demo := command(t, "demo -t 60 --rate 20M").start()
	demo.await(`bit/s +copy`)
	demo.signal(syscall.SIGINT).exits(0, "^Received .*stopped early")
}

// The kernel frees a namespace when nothing holds it: no process, descriptor
// or mount.
func TestKilledDemoLeavesNothing(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	outer := testenv.Pair(t, netlab.Options{}).A
	devices := func() int {
		return strings.Count(testenv.In(t, outer, func() (string, error) {
			text, err := os.ReadFile("/proc/thread-self/net/dev")
			return string(text), err
		}), ":")
	}
	before := devices()
	demo := command(t, "demo -t 10 --rate 10M").in(outer).start()
	demo.await(`bit/s +copy`)
	equal(t, "devices beside the demo", devices(), before)

	// Holding the namespaces keeps their numbers from being used again.
	pid := strconv.Itoa(demo.cmd.Process.Pid)
	home, _ := os.Readlink("/proc/" + pid + "/ns/net")
	var private []string
	for path, ns := range namespaceLinks("/proc/" + pid + "/fd/*") {
		if ns != home && !slices.Contains(private, ns) {
			held, err := os.Open(path)
			must(t, err)
			defer held.Close()
			private = append(private, ns)
		}
	}
	if len(private) < 2 {
		t.Fatalf("the demo holds namespaces %v", private)
	}
	demo.signal(syscall.SIGKILL).exits(-1)
	mounts := contents(t, "/proc/self/mountinfo")
	for _, ns := range private {
		equal(t, ns+" is mounted", strings.Contains(mounts, ns), false)
		for path, other := range namespaceLinks("/proc/[0-9]*/ns/net") {
			equal(t, ns+" is held by "+path, other == ns, false)
		}
	}
	equal(t, "devices after the demo", devices(), before)
}

func namespaceLinks(pattern string) map[string]string {
	links := map[string]string{}
	paths, _ := filepath.Glob(pattern) // the pattern is well formed
	for _, path := range paths {
		if to, _ := os.Readlink(path); strings.HasPrefix(to, "net:") {
			links[path] = to
		}
	}
	return links
}

func TestAffinity(t *testing.T) {
	t.Parallel()
	var allowed unix.CPUSet
	must(t, unix.SchedGetaffinity(0, &allowed))
	cpu := 0
	for !allowed.IsSet(cpu) {
		cpu++
	}
	cpus := func(p *process) int {
		var set unix.CPUSet
		must(t, unix.SchedGetaffinity(p.cmd.Process.Pid, &set))
		return set.Count()
	}
	server := serveBench(t, "")
	client := server.client(endless + fmt.Sprintf("-b 20M -A %d,%[1]d", cpu)).start()
	client.await(firstInterval)
	equal(t, "the client's CPUs", cpus(client), 1)
	equal(t, "the server's CPUs", cpus(server.process), 1)
	client.signal(syscall.SIGINT).exits(0)
	equal(t, "the server's CPUs afterwards", cpus(server.process), allowed.Count())
}

func TestProgressOnTerminal(t *testing.T) {
	t.Parallel()
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		testenv.Skipf(t, "no pseudo-terminal: %v", err)
	}
	defer master.Close()
	must(t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	must(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	defer terminal.Close()

	in, _ := randomFile(t, 1<<20)
	recv := command(t, "recv -l 127.0.0.1:0", tempFile(t, "out")).start()
	send := command(t, "send -b 20M", recv.await(listeningOn), in)
	send.cmd.Stderr = terminal
	go func() { _, _ = master.WriteTo(&send.stderr) }() // until the terminal closes
	send.exits(0)
	eventually(t, "the bar is full", func() bool { return strings.Contains(send.stderr.String(), "==] 100%  1.00 MiB") })
}

// wirePatience is how long a test goes on trying for a run on which the emulated wire keeps time.
const wirePatience = 4 * time.Minute

// repeatWhileDisturbed repeats an attempt for as long as it reports that a busy machine
// spoiled the emulated wire, which says nothing about the product.
func repeatWhileDisturbed(t *testing.T, attempt func() (disturbance string)) {
	t.Helper()
	for giveUp := time.Now().Add(wirePatience); ; {
		disturbance := attempt()
		if disturbance == "" {
			return
		}
		t.Log(disturbance)
		if time.Now().After(giveUp) {
			testenv.Skipf(t, "needs a machine that can emulate a wire: %s", disturbance)
		}
	}
}

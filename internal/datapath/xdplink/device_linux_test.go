package xdplink

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/afxdp"
	"github.com/xdpudt/xdpudt/internal/datapath/frame"
	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/route"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

func wantRefusal(t *testing.T, h *netlab.Host, name string, opt Options, words ...string) {
	t.Helper()
	err := h.Do(func() error {
		d, err := Open(name, opt)
		if err == nil {
			d.Close()
		}
		return err
	})
	for _, word := range append(words, name) {
		if err == nil || !strings.Contains(err.Error(), word) || strings.Contains(err.Error(), "\n") {
			t.Errorf("want one line with %q, got: %v", word, err)
		}
	}
	t.Log(err)
}

func attached(t *testing.T, h *netlab.Host) bool {
	return testenv.In(t, h, func() (netlink.Link, error) { return netlink.LinkByName(h.Dev) }).Attrs().Xdp.Attached
}

func TestRefusalsNameCauseAndCure(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	wantRefusal(t, l.A, "none0", Options{}, "no such", "ip link")
	wantRefusal(t, l.A, "lo", Options{}, "not Ethernet", "kernel UDP")
	wantRefusal(t, l.A, l.A.Dev, Options{Mode: "fast"}, `"fast"`, "zerocopy")
	wantRefusal(t, l.A, l.A.Dev, Options{Mode: ZeroCopy}, "veth does not offer zero-copy", "auto")
	if attached(t, l.A) {
		t.Error("a failed Open left its program attached")
	}
	open(t, l.A, Options{})
	wantRefusal(t, l.A, l.A.Dev, Options{}, "another XDP program")
	wantRefusal(t, l.A, l.A.Dev, Options{Mode: Generic}, "another XDP program")
	must(t, l.B.SetUp(false))
	wantRefusal(t, l.B, l.B.Dev, Options{}, "is down", "ip link set")
}

func TestAutoFallsBackToGeneric(t *testing.T) {
	h := testenv.Pair(t, netlab.Options{}).A
	for _, mtu := range []int{1500, 9000} {
		bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: fmt.Sprint("br", mtu), MTU: mtu, Flags: net.FlagUp}}
		must(t, h.Do(func() error { return netlink.LinkAdd(bridge) }))
		wantRefusal(t, h, bridge.Name, Options{Mode: Copy}, "no native XDP", "mode auto")
		d := testenv.In(t, h, func() (*Device, error) { return Open(bridge.Name, Options{}) })
		if must(t, d.Close()); d.Mode() != Generic {
			t.Errorf("mode %s", d.Mode())
		}
	}
	wantRefusal(t, h, "br9000", Options{Mode: ZeroCopy}, "MTU 9000", "lower the MTU")
	must(t, h.Do(func() error { // a port's frames belong to the bridge
		return netlink.LinkSetMaster(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: h.Dev}}, &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br1500"}})
	}))
	wantRefusal(t, h, h.Dev, Options{}, "part of br1500")
}

func TestUnequalAndHugeMTUs(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	must(t, l.B.SetMTU(20000))
	a, b := open(t, l.A, Options{Mode: Copy}), open(t, l.B, Options{Mode: Copy})
	if _, largest := b.flow(l.A.IPv4); largest != MaxMTU-28 {
		t.Errorf("datagrams of %d bytes", largest)
	}
	f, largest := a.resolved(l.B.IPv4)
	a.send(f, numbered(0, largest))
	b.expect(numbered(0, largest))
}

func TestHardwareStampsAreOptional(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, peer := open(t, l.A, Options{HardwareStamps: true}), kernelSocket(t, l.B, port)
	write(t, peer, l.A.IPv4, []byte("x"))
	if p := a.expect([]byte("x"))[0]; p.Stamp == 0 || p.Hardware != 0 || a.StampError() == nil {
		t.Errorf("stamps %v and %v, because %v", p.Stamp, p.Hardware, a.StampError())
	}
}

func TestIdentify(t *testing.T) {
	l, other := testenv.Pair(t, netlab.Options{}), testenv.Pair(t, netlab.Options{})
	id := func(h *netlab.Host, name string) ID {
		return testenv.In(t, h, func() (ID, error) { return Identify(name) })
	}
	if a := id(l.A, l.A.Dev); a != id(l.A, l.A.Dev) || a == id(other.A, other.A.Dev) || a == id(l.A, "lo") {
		t.Error("IDs do not tell interfaces apart")
	}
}

func TestDownAndUpThenRemoved(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, b := open(t, l.A, Options{}), open(t, l.B, Options{})
	if _, _, err := a.NewFlow(link.Flow{Remote: netip.AddrPortFrom(l.A.IPv4, 1)}); !errors.Is(err, ErrLocalPeer) {
		t.Errorf("a flow to this host: %v", err)
	}
	f, _ := a.resolved(l.B.IPv6)
	for i, h := range []*netlab.Host{l.A, l.B} {
		must(t, h.SetUp(false))
		before := a.queues[0].Counters().TxHostDrops
		a.send(f, series(1000, 10)...)
		if dropped := a.queues[0].Counters().TxHostDrops - before; dropped < 1000-vethTxFrames {
			t.Errorf("%d drops counted on a dead link", dropped)
		}
		must(t, h.SetUp(true))
		eventually(t, "traffic to resume", func() bool {
			a.send(f, numbered(i, 99))
			got := b.drain()
			return len(got) > 0 && len(got[len(got)-1].Data) == 99
		})
	}
	must(t, l.A.Remove())
	select {
	case <-a.Gone():
	case <-time.After(patience):
		t.Fatal("the removal went unnoticed")
	}
	if _, err := a.queues[0].Recv(make([]link.Packet, 1)); !errors.Is(err, afxdp.ErrGone) {
		t.Errorf("Recv: %v", err)
	}
	if _, _, err := a.NewFlow(*f); err == nil {
		t.Error("NewFlow worked")
	}
}

func TestNextHopChangesItsMAC(t *testing.T) {
	l := testenv.Routed(t, netlab.Options{})
	a, b := open(t, l.A, Options{}), open(t, l.B, Options{})
	f, _ := a.resolved(l.B.IPv4)
	must(t, errors.Join(l.ToA.SetMAC(net.HardwareAddr{2, 0, 0, 0, 0, 7}), l.B.SetMAC(net.HardwareAddr{2, 0, 0, 0, 0, 8})))
	eventually(t, "traffic to resume", func() bool {
		f.Hop.Suspect()
		a.send(f, []byte("x"))
		return len(b.drain()) > 0
	})
}

func resources(t *testing.T) [3]int {
	fds, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	maps, err := os.ReadFile("/proc/self/maps")
	must(t, err)
	return [3]int{len(fds), strings.Count(string(maps), "socket:") + strings.Count(string(maps), "bpf-map"), runtime.NumGoroutine()}
}

func residentKiB(t *testing.T) (kiB int) {
	status, err := os.ReadFile("/proc/self/status")
	must(t, err)
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	_, err = fmt.Sscan(rest, &kiB)
	must(t, err)
	return kiB
}

func TestReopeningLeaksNothing(t *testing.T) {
	h := testenv.Pair(t, netlab.Options{}).A
	cycle := func() {
		d := testenv.In(t, h, func() (*Device, error) { return Open(h.Dev, Options{}) })
		must(t, errors.Join(d.Close(), d.Close()))
		if d.AddPort(netip.AddrPortFrom(h.IPv4, 1), false) == nil || d.queues[0].Counters() != (link.Counters{}) {
			t.Fatal("a closed device took a port, or has counts")
		}
	}
	cycle()
	before, resident, cycles := resources(t), residentKiB(t), 100
	if testing.Short() {
		cycles = 10
	}
	for range cycles {
		cycle()
	}
	eventually(t, "descriptors, mappings and goroutines to be as before", func() bool {
		now := resources(t)
		return now[0] <= before[0] && now[1] <= before[1] && now[2] <= before[2]
	})
	if grown, leak := residentKiB(t)-resident, cycles*(afxdp.Config{Mode: afxdp.Copy}).MemoryBytes()>>10; grown > leak/2 {
		t.Errorf("grew by %d KiB: the frames are not unmapped", grown)
	}
}

// The constant is spelled out because other systems have no package afxdp.
func TestSingleBufferMTU(t *testing.T) {
	if want := afxdp.MaxSingleBufferBytes - frame.EthernetBytes; SingleBufferMTU != want {
		t.Errorf("SingleBufferMTU is %d, want %d", SingleBufferMTU, want)
	}
}

func TestMemoryScalesWithQueues(t *testing.T) {
	for queues, wantChunks := range map[int]int{1: rxChunks, 8: rxChunks, 64: 1500} {
		cfg, _ := iface{queues: queues}.size(afxdp.Config{Mode: afxdp.Copy}, DeviceBudgetBytes)
		if cfg.RxChunks < wantChunks || queues*cfg.MemoryBytes() > DeviceBudgetBytes {
			t.Errorf("%d queues: %+v", queues, cfg)
		}
	}
}

// TestChild is the other process of the tests below. It opens a device with the
// given limit on locked memory, says how that went, and waits to be killed.
func TestChild(t *testing.T) {
	if os.Getenv("XDPLINK_DEV") == "" {
		return
	}
	limit, err := strconv.ParseUint(os.Getenv("XDPLINK_MEMLOCK"), 10, 64)
	must(t, err)
	must(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: limit, Max: limit}))
	drop, err := strconv.ParseUint(os.Getenv("XDPLINK_DROP"), 10, 64)
	must(t, err)
	runtime.LockOSThread() // capabilities are the thread's
	header, caps := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	must(t, unix.Capget(&header, &caps[0]))
	caps[0].Effective &^= uint32(drop)
	caps[1].Effective &^= uint32(drop >> 32)
	must(t, unix.Capset(&header, &caps[0]))
	d, err := Open(os.Getenv("XDPLINK_DEV"), Options{})
	fmt.Println(err)
	time.Sleep(patience)
	runtime.KeepAlive(d)
}

func child(t *testing.T, h *netlab.Host, memlock int, dropCapabilities uint64) (outcome string, kill func()) {
	cmd := exec.Command(os.Args[0], "-test.run=^TestChild$")
	cmd.Env = append(os.Environ(), "XDPLINK_DEV="+h.Dev, fmt.Sprint("XDPLINK_MEMLOCK=", memlock), fmt.Sprint("XDPLINK_DROP=", dropCapabilities))
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, h.Start(cmd))
	kill = func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	t.Cleanup(kill)
	outcome, err = bufio.NewReader(out).ReadString('\n')
	must(t, err)
	return strings.TrimSpace(outcome), kill
}

func TestNothingOutlivesSIGKILL(t *testing.T) {
	h := testenv.Pair(t, netlab.Options{}).A
	outcome, kill := child(t, h, 0, 0)
	if outcome != "<nil>" || !attached(t, h) {
		t.Fatalf("the child is not attached: %s", outcome)
	}
	if kill(); attached(t, h) {
		t.Error("the program is still attached")
	}
	open(t, h, Options{})
}

func TestLimitedPrivileges(t *testing.T) {
	const onlyWhatIsDocumented = ^uint64(1<<unix.CAP_NET_RAW | 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_BPF)
	l := testenv.Pair(t, netlab.Options{Queues: 2})
	for _, c := range []struct {
		host    *netlab.Host
		memlock int
		drop    uint64
		want    string
	}{
		{l.A, 8 << 20, ^uint64(0), "setcap"},
		{l.A, 8 << 20, 1 << unix.CAP_NET_RAW, "cap_net_raw"},
		{l.A, 8 << 20, 1 << unix.CAP_NET_ADMIN, "without CAP_NET_ADMIN ("},
		{l.A, 8 << 20, 1<<unix.CAP_BPF | 1<<unix.CAP_SYS_ADMIN, "without CAP_BPF ("},
		{l.A, 64 << 10, onlyWhatIsDocumented, "ulimit -l"},
		{l.A, 8 << 20, onlyWhatIsDocumented, "<nil>"},
		{l.B, 8 << 20, onlyWhatIsDocumented, "<nil>"}, // beside the one before, which shares the limit
	} {
		if got, _ := child(t, c.host, c.memlock, c.drop); !strings.Contains(got, c.want) || strings.Contains(got, "MEMLOCK") {
			t.Errorf("memlock %d without capabilities %#x: want %q, got %s", c.memlock, c.drop, c.want, got)
		}
	}
}

// veth answers the program's question for a hardware stamp, with zero.
func TestStampingProgramDelivers(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, peer := open(t, l.A, Options{}), kernelSocket(t, l.B, port)
	must(t, l.A.Do(func() error {
		a.mu.Lock()
		defer a.mu.Unlock()
		must(t, a.stop())
		a.queues = nil
		return a.start(Options{HardwareStamps: true})
	}))
	if a.StampError() != nil {
		testenv.Skipf(t, "needs a kernel with BTF and XDP metadata: %v", a.StampError())
	}
	mac, err := l.A.MAC()
	must(t, err)
	a.setHost(route.Host{MAC: [6]byte(mac), MTU: 1500, Addresses: []netip.Addr{l.A.IPv4}})
	must(t, a.AddPort(netip.AddrPortFrom(l.A.IPv4, port), false))
	write(t, peer, l.A.IPv4, []byte("x"))
	if p := a.expect([]byte("x"))[0]; p.Stamp == 0 || p.Hardware != 0 {
		t.Errorf("stamps %v and %v", p.Stamp, p.Hardware)
	}
}

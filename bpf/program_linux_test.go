package bpf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/afxdp"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

var (
	ourMAC       = [6]byte{2, 0, 0, 0, 0, 1}
	host4, host6 = netip.MustParseAddr("198.18.0.1"), netip.MustParseAddr("fd00::1")
)

const (
	ipStart  = 14
	redirect = 4
	pass     = 2
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func ifindex(t testing.TB, h *netlab.Host) int {
	return testenv.In(t, h, func() (*net.Interface, error) { return net.InterfaceByName(h.Dev) }).Index
}

func load(t testing.TB, h *netlab.Host, opt Options) *Program {
	t.Helper()
	opt.Ifindex, opt.Queues = ifindex(t, h), 1
	p := testenv.In(t, h, func() (*Program, error) { return Load(opt) })
	t.Cleanup(func() { p.Close() })
	return p
}

// ready returns a program with a socket, which takes packets once given a port.
func ready(t testing.TB, opt Options) *Program {
	t.Helper()
	h := testenv.Pair(t, netlab.Options{}).A
	p, cfg := load(t, h, opt), afxdp.Config{Ifindex: ifindex(t, h), RxChunks: 8, TxFrames: 8}
	socket := testenv.In(t, h, func() (*afxdp.Socket, error) { return afxdp.Open(cfg) })
	t.Cleanup(func() { socket.Close() })
	must(t, errors.Join(p.SetSocket(0, socket.FD()), p.SetDevice(ourMAC, 1500), p.SetHostAddresses([]netip.Addr{host4, host6})))
	return p
}

func packet(t testing.TB, to string, payload []byte) []byte {
	t.Helper()
	dest := netip.MustParseAddrPort(to)
	ether := &layers.Ethernet{SrcMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, DstMAC: ourMAC[:], EthernetType: layers.EthernetTypeIPv4}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, TTL: 9, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{198, 18, 0, 9}, DstIP: dest.Addr().AsSlice()}
	if dest.Addr().Is6() {
		ether.EthernetType = layers.EthernetTypeIPv6
		ip = &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolUDP, SrcIP: net.ParseIP("fd00::9"), DstIP: dest.Addr().AsSlice()}
	}
	udp, buf := &layers.UDP{SrcPort: 7, DstPort: layers.UDPPort(dest.Port())}, gopacket.NewSerializeBuffer()
	must(t, udp.SetNetworkLayerForChecksum(ip))
	must(t, gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		ether, ip, udp, gopacket.Payload(payload)))
	return buf.Bytes()
}

// taken runs the program on a frame, and checks that it changed what it should.
func taken(t testing.TB, p *Program, frame []byte) bool {
	t.Helper()
	before, run := mono.Now(), ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame))}
	verdict, err := p.program.Run(&run)
	must(t, err)
	if verdict == pass && bytes.Equal(run.DataOut, frame) {
		return false
	}
	if verdict != redirect || !bytes.Equal(run.DataOut[StampBytes:], frame[StampBytes:]) {
		t.Fatalf("verdict %d, and the frame became %x", verdict, run.DataOut)
	}
	const clockSkew = 50e6 // mono's origin is two readings, and the thread may stall between them
	after := mono.Now()
	if stamp, hardware := ReadStamps(run.DataOut, after); stamp < before-clockSkew || stamp > after+clockSkew || hardware != 0 {
		t.Fatalf("stamps %v and %v, want %v to %v and none", stamp, hardware, before, after)
	}
	return true
}

func TestTakesOnlyOurAddressesAndPorts(t *testing.T) {
	p := ready(t, Options{})
	for _, local := range []string{"0.0.0.0:1", "[::]:2", "198.18.0.1:300", "[fd00::1]:65535"} {
		must(t, p.AddPort(netip.MustParseAddrPort(local)))
	}
	must(t, p.SetHostAddresses([]netip.Addr{host4, host6, host4.Next(), host6.Next()}))
	for to, want := range map[string]bool{
		"198.18.0.1:1": true, "198.18.0.2:1": true, "198.18.7.7:1": false, "[fd00::1]:1": false,
		"[fd00::1]:2": true, "[fd00::2]:2": true, "[fd00::77]:2": false, "198.18.0.1:2": false,
		"198.18.0.1:300": true, "198.18.0.2:300": false, "[c612:1::]:300": false,
		"[fd00::1]:65535": true, "[fd00::2]:65535": false,
		"198.18.0.1:0": false, "198.18.0.1:256": false, "198.18.0.1:301": false,
	} {
		if got := taken(t, p, packet(t, to, nil)); got != want {
			t.Errorf("%s taken: %v", to, got)
		}
	}
	must(t, p.SetHostAddresses([]netip.Addr{host4}))
	if taken(t, p, packet(t, "198.18.0.2:1", nil)) {
		t.Error("took a packet for an address that the host gave up")
	}
}

func TestKnownPeersOnly(t *testing.T) {
	p := ready(t, Options{})
	must(t, errors.Join(p.AddPort(netip.AddrPortFrom(host4, 9)), p.AddPort(netip.MustParseAddrPort("[::]:9"))))
	for to, from := range map[string]string{"198.18.0.1:9": "198.18.0.9", "[fd00::1]:9": "fd00::9"} {
		addr := netip.MustParseAddr(from)
		peer, otherHost, otherPort := netip.AddrPortFrom(addr, 7), netip.AddrPortFrom(addr.Next(), 7), netip.AddrPortFrom(addr, 8)
		for i, step := range []struct {
			err   func() error
			taken bool
		}{
			{func() error {
				return errors.Join(p.SetKnownPeersOnly(true), p.AddPeer(otherHost), p.AddPeer(otherPort))
			}, false},
			{func() error { return errors.Join(p.AddPeer(peer), p.AddPeer(peer), p.RemovePeer(peer)) }, true},
			{func() error { return errors.Join(p.RemovePeer(peer), p.SetDevice(ourMAC, 1500)) }, false},
			{func() error { return p.SetKnownPeersOnly(false) }, true},
		} {
			if must(t, step.err()); taken(t, p, packet(t, to, nil)) != step.taken {
				t.Errorf("%s, step %d: taken is not %v", to, i, step.taken)
			}
		}
	}
}

// Linux 6.1 refuses a narrower store beside a known value, without CAP_PERFMON.
func TestTheStackIsWrittenInWholeWords(t *testing.T) {
	spec, err := loadSteer()
	must(t, err)
	for name, program := range spec.Programs {
		for _, ins := range program.Instructions {
			if ins.OpCode.Class().IsStore() && ins.Dst == asm.RFP && ins.OpCode.Size() != asm.DWord {
				t.Errorf("%s: %v", name, ins)
			}
		}
	}
}

func TestPassesWhatIsNotPlain(t *testing.T) {
	p := ready(t, Options{})
	must(t, errors.Join(p.AddPort(netip.AddrPortFrom(host4, 9)), p.AddPort(netip.AddrPortFrom(host6, 9))))
	const v4, v6 = "198.18.0.1:9", "[fd00::1]:9"
	for name, c := range map[string]struct {
		to    string
		at    int
		value byte
	}{
		"another MAC": {v4, 5, 3}, "multicast MAC": {v6, 0, 3}, "ARP": {v4, 13, 6}, "VLAN": {v4, 12, 0x81},
		"IP options": {v4, ipStart, 0x46}, "IPv6 called IPv4": {v4, ipStart, 0x65}, "IPv4 called IPv6": {v6, ipStart, 0x45},
		"first fragment": {v4, ipStart + 6, 0x20}, "later fragment": {v4, ipStart + 7, 1}, "TCP": {v4, ipStart + 9, 6},
		"extension header": {v6, ipStart + 6, 44}, "jumbogram": {v6, ipStart + 5, 0},
	} {
		frame := packet(t, c.to, nil)
		if frame[c.at] = c.value; taken(t, p, frame) {
			t.Errorf("took %s", name)
		}
	}
	for to, overhead := range map[string]int{v4: 28, v6: 48} {
		if !taken(t, p, packet(t, to, make([]byte, 1500-overhead))) || taken(t, p, packet(t, to, make([]byte, 1501-overhead))) {
			t.Errorf("%s: the size limit is not 1500", to)
		}
		for n := ipStart; n < ipStart+overhead; n++ {
			if taken(t, p, packet(t, to, nil)[:n]) {
				t.Errorf("%s: took a frame cut to %d bytes", to, n)
			}
		}
	}
}

func TestQueueWithoutSocketPassesIntact(t *testing.T) {
	p := load(t, testenv.Pair(t, netlab.Options{}).A, Options{})
	must(t, errors.Join(p.SetDevice(ourMAC, 1500), p.AddPort(netip.AddrPortFrom(host4, 9))))
	if taken(t, p, packet(t, "198.18.0.1:9", nil)) {
		t.Error("redirected to no socket")
	}
}

func TestUnfinishedChecksumsGoToTheKernel(t *testing.T) {
	p := ready(t, Options{PassUnfinished: true})
	must(t, errors.Join(p.AddPort(netip.AddrPortFrom(host4, 9)), p.AddPort(netip.AddrPortFrom(host6, 9))))
	for to, at := range map[string]struct{ addresses, udp int }{"198.18.0.1:9": {26, 34}, "[fd00::1]:9": {22, 54}} {
		for _, size := range []int{100, 101, 102, 1015, 1016, 1452} {
			frame := packet(t, to, bytes.Repeat([]byte{0xa7}, size))
			if !taken(t, p, frame) {
				t.Errorf("%s, %d bytes: passed a finished checksum", to, size)
			}
			check, word := frame[at.udp+6:], frame[at.udp+8:]
			finished := binary.BigEndian.Uint16(check)
			pseudo := gopacket.FoldChecksum(gopacket.ComputeChecksum(frame[at.addresses:at.udp], uint32(17+8+size))) ^ 0xffff
			binary.BigEndian.PutUint16(check, pseudo)
			if taken(t, p, frame) {
				t.Errorf("%s, %d bytes: took an unfinished checksum", to, size)
			}
			// Change the payload so that the same value is the finished checksum.
			sum := uint32(binary.BigEndian.Uint16(word)) + uint32(finished) + uint32(^pseudo)
			binary.BigEndian.PutUint16(word, ^gopacket.FoldChecksum(sum))
			if !taken(t, p, frame) {
				t.Errorf("%s, %d bytes: passed a finished checksum that only looks unfinished", to, size)
			}
		}
	}
}

func TestPortsAreCountedAndMany(t *testing.T) {
	p := ready(t, Options{})
	for port := range uint16(10_000) {
		must(t, p.AddPort(netip.AddrPortFrom(host4, 20_000+port)))
	}
	local, frame := netip.AddrPortFrom(host4, 25_000), packet(t, "198.18.0.1:25000", nil)
	must(t, errors.Join(p.AddPort(local), p.RemovePort(local)))
	if !taken(t, p, frame) {
		t.Error("one removal undid two additions")
	}
	must(t, errors.Join(p.RemovePort(local), p.RemovePort(local)))
	if taken(t, p, frame) || !taken(t, p, packet(t, "198.18.0.1:25001", nil)) {
		t.Error("the removal did not hit just its port")
	}
	if p.AddPort(netip.AddrPortFrom(host4, 0)) == nil {
		t.Error("port 0 was accepted")
	}
}

func TestPlainProgramCallsNoKfunc(t *testing.T) {
	spec, err := specFor(Options{Queues: 1})
	must(t, err)
	const mapLookup, ktime, csumDiff, redirectMap = 1, 5, 28, 51
	for _, ins := range spec.Programs["xdpudt"].Instructions {
		known := ins.Constant == mapLookup || ins.Constant == ktime || ins.Constant == csumDiff || ins.Constant == redirectMap
		if ins.IsKfuncCall() || ins.IsBuiltinCall() && !known || btf.CORERelocationMetadata(&ins) != nil {
			t.Errorf("%v needs more than the oldest kernel has", ins)
		}
	}
}

func TestRefusalDoesNotBlameLockedMemory(t *testing.T) {
	load(t, testenv.Pair(t, netlab.Options{}).A, Options{}) // the library remembers what its first probes found
	for _, keep := range []uint64{0, 1 << unix.CAP_BPF, 1 << unix.CAP_NET_ADMIN} {
		result := make(chan error)
		go func() {
			runtime.LockOSThread() // capabilities are the thread's, which ends with this goroutine
			sets := [2]unix.CapUserData{{Effective: uint32(keep), Permitted: uint32(keep)}, {Effective: uint32(keep >> 32), Permitted: uint32(keep >> 32)}}
			if err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
				t.Error(err)
			}
			_, err := Load(Options{Queues: 1})
			result <- err
		}()
		if err := <-result; !errors.Is(err, unix.EPERM) || strings.Contains(err.Error(), "MEMLOCK") {
			t.Errorf("with capabilities %#x: %v", keep, err)
		}
	}
}

func TestAttachNeverReplaces(t *testing.T) {
	h := testenv.Pair(t, netlab.Options{}).A
	first := load(t, h, Options{})
	must(t, h.Do(first.Attach))
	if err := h.Do(load(t, h, Options{}).Attach); !errors.Is(err, unix.EBUSY) {
		t.Errorf("a second native attach: %v", err)
	}
	generic := load(t, h, Options{Generic: true, MultiBuffer: true})
	if err := h.Do(generic.Attach); !errors.Is(err, unix.EEXIST) {
		t.Errorf("a generic attach beside a native one: %v", err)
	}
	must(t, first.Close())
	must(t, h.Do(generic.Attach))
}

func TestHardwareVariant(t *testing.T) {
	if _, err := Load(Options{Queues: 1, Generic: true, HardwareStamps: true}); err == nil {
		t.Error("a device-bound program was allowed in generic mode")
	}
	h := testenv.Pair(t, netlab.Options{}).A
	if _, err := btf.LoadKernelSpec(); err != nil {
		testenv.Skipf(t, "needs kernel BTF: %v", err)
	}
	must(t, h.Do(load(t, h, Options{HardwareStamps: true, MultiBuffer: true, PassUnfinished: true}).Attach))
}

func BenchmarkProgram(b *testing.B) {
	p := ready(b, Options{})
	must(b, p.AddPort(netip.MustParseAddrPort("0.0.0.0:9")))
	// A frame that is taken is also changed, so only one that is passed can be repeated.
	_, each, err := p.program.Benchmark(packet(b, "198.18.7.7:9", nil), b.N, b.ResetTimer)
	must(b, err)
	b.ReportMetric(float64(each), "ns/op")
}

package afxdp_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/afxdp"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

var send, numbered = afxdp.Send, afxdp.Numbered

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func tryOpen(t testing.TB, h *netlab.Host, cfg afxdp.Config) (s *afxdp.Socket, err error) {
	err = h.Do(func() error {
		dev, err := net.InterfaceByName(h.Dev)
		if err == nil {
			cfg.Ifindex = dev.Index
			s, err = afxdp.Open(cfg)
		}
		return err
	})
	if err == nil {
		t.Cleanup(func() { s.Close() })
	}
	return s, err
}

// toKernel opens a socket on A, a kernel UDP socket on B, and returns a maker
// of frames from one to the other.
func toKernel(t *testing.T, l *netlab.Lab, cfg afxdp.Config) (*afxdp.Socket, *net.UDPConn, func(payload []byte) []byte) {
	s, err := tryOpen(t, l.A, cfg)
	must(t, err)
	conn := testenv.In(t, l.B, func() (*net.UDPConn, error) { return net.ListenUDP("udp4", &net.UDPAddr{Port: 9}) })
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetReadDeadline(time.Now().Add(20*time.Second)))
	mac, err := l.B.MAC()
	must(t, err)
	return s, conn, func(payload []byte) []byte {
		ip := &layers.IPv4{Version: 4, TTL: 9, Protocol: layers.IPProtocolUDP, SrcIP: l.A.IPv4.AsSlice(), DstIP: l.B.IPv4.AsSlice()}
		udp, buf := &layers.UDP{SrcPort: 7, DstPort: 9}, gopacket.NewSerializeBuffer()
		must(t, udp.SetNetworkLayerForChecksum(ip))
		must(t, gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
			&layers.Ethernet{SrcMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, DstMAC: mac, EthernetType: layers.EthernetTypeIPv4},
			ip, udp, gopacket.Payload(payload)))
		return buf.Bytes()
	}
}

func expect(t *testing.T, conn *net.UDPConn, want []byte) {
	t.Helper()
	got := make([]byte, 9000)
	n, err := conn.Read(got)
	if err != nil || !bytes.Equal(got[:n], want) {
		t.Fatalf("read %d bytes, %v; want %d others", n, err, len(want))
	}
}

func flush(t *testing.T, s *afxdp.Socket) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		pending, err := s.Flush()
		if must(t, err); !pending {
			return
		}
	}
	t.Fatal("Flush stays pending")
}

func TestEveryQueuedFrameLeaves(t *testing.T) {
	for name, option := range map[string][3]int{
		"as opened":        {unix.SOL_SOCKET, unix.SO_PRIORITY, 0},
		"a budget of 32":   {unix.SOL_XDP, unix.XDP_MAX_TX_SKB_BUDGET, 32},
		"a tiny SO_SNDBUF": {unix.SOL_SOCKET, unix.SO_SNDBUF, 1},
	} {
		t.Run(name, func(t *testing.T) {
			s, conn, frameOf := toKernel(t, testenv.Pair(t, netlab.Options{}), afxdp.Config{TxFrames: 128, RxChunks: 8})
			if err := unix.SetsockoptInt(s.FD(), option[0], option[1], option[2]); !errors.Is(err, unix.ENOPROTOOPT) {
				must(t, err) // a kernel without the option has a budget of 32
			}
			for _, count := range []int{1, 32, 33, 128} {
				for i := range count {
					if !send(s, frameOf(numbered(i, 30))) {
						t.Fatalf("no room for frame %d of %d", i, count)
					}
				}
				flush(t, s)
				for i := range count {
					expect(t, conn, numbered(i, 30))
				}
			}
			if s.ZeroCopy() || s.Stats() != (afxdp.Stats{}) {
				t.Errorf("zero-copy %v, %+v", s.ZeroCopy(), s.Stats())
			}
		})
	}
}

func TestJumboFramesAtChunkEdges(t *testing.T) {
	s, conn, frameOf := toKernel(t, testenv.Pair(t, netlab.Options{MTU: 9000}), afxdp.Config{FrameBytes: 9014, TxFrames: 2, RxChunks: 8})
	for _, size := range []int{60, 4095, 4096, 4097, 8192, 8193, 9014} {
		payload := numbered(size, size-42)
		send(s, frameOf(payload))
		flush(t, s)
		expect(t, conn, payload)
	}
}

// No driver here declares the offload, but copy mode reads the same request,
// and the kernel finishes the checksum for a device that cannot.
func TestChecksumRequestIsUnderstood(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	cfg := afxdp.Config{TxChecksum: true, RxChunks: 8}
	s, err := tryOpen(t, l.A, cfg)
	if must(t, err); s.OffloadsChecksum() || s.ForceOffload() {
		t.Fatal("veth was taken to offload checksums")
	}
	must(t, s.Close())

	afxdp.DeclareChecksum(t)
	must(t, l.A.SetOffloads(false))
	s, conn, frameOf := toKernel(t, l, cfg)
	if s.OffloadsChecksum() {
		t.Fatal("copy mode was taken to offload checksums")
	}
	if !s.ForceOffload() {
		testenv.Skipf(t, "needs AF_XDP transmit metadata, from Linux 6.11")
	}
	for i, ask := range []bool{false, true} {
		frame := frameOf(numbered(i, 1472))
		binary.BigEndian.PutUint16(frame[40:], ^gopacket.FoldChecksum(gopacket.ComputeChecksum(frame[26:34], 17+1480)))
		if n := copy(s.Reserve(), frame); ask {
			s.CommitChecksum(n, 34, 6)
		} else {
			s.Commit(n)
		}
	}
	flush(t, s)
	expect(t, conn, numbered(1, 1472))
}

func TestDownThenGone(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	s, _, frameOf := toKernel(t, l, afxdp.Config{RxChunks: 8})
	frame := frameOf(nil)
	must(t, l.B.SetUp(false))
	send(s, frame)
	send(s, frame)
	if flush(t, s); s.Stats().TxDropped != 2 {
		t.Errorf("without carrier: %+v", s.Stats())
	}
	for _, step := range []struct {
		change func() error
		want   error
	}{{func() error { return l.A.SetUp(false) }, afxdp.ErrDown}, {l.A.Remove, afxdp.ErrGone}} {
		must(t, step.change())
		send(s, frame)
		if _, err := s.Flush(); !errors.Is(err, step.want) {
			t.Errorf("got %v, want %v", err, step.want)
		}
	}
	if must(t, errors.Join(s.Close(), s.Close())); s.Stats().TxDropped != 2 {
		t.Errorf("after Close: %+v", s.Stats())
	}
}

func TestOpenErrors(t *testing.T) {
	for want, cfg := range map[string]afxdp.Config{
		"no queue": {}, "unknown mode": {Ifindex: 1, Mode: 9}, "FrameBytes": {Ifindex: 1, FrameBytes: -5000, MultiBuffer: true},
		"RxChunks": {Ifindex: 1, RxChunks: 1 << 20}, "TxFrames": {Ifindex: 1, TxFrames: -1},
	} {
		if _, err := afxdp.Open(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v", cfg, err)
		}
	}
	h := testenv.Pair(t, netlab.Options{}).A
	for want, cfg := range map[error]afxdp.Config{unix.EOPNOTSUPP: {Mode: afxdp.ZeroCopy}, unix.EINVAL: {Queue: 1}} {
		if _, err := tryOpen(t, h, cfg); !errors.Is(err, want) {
			t.Errorf("%+v: got %v, want %v", cfg, err, want)
		}
	}
}

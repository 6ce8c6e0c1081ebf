package pcap_test

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
	"github.com/xdpudt/xdpudt/pcap"
)

var (
	_ xdpudt.Capturer = (*pcap.Writer)(nil)

	a4, b4 = netip.MustParseAddrPort("198.18.0.1:4001"), netip.MustParseAddrPort("198.18.0.2:9000")
	a6, b6 = netip.MustParseAddrPort("[fd00::1]:4001"), netip.MustParseAddrPort("[fd00::2]:9000")
	epoch  = time.Unix(1_800_000_000, 123_456_789)
)

func newWriter(t testing.TB, out io.Writer, opt *pcap.Options) *pcap.Writer {
	t.Helper()
	w, err := pcap.NewWriter(out, opt)
	if err != nil {
		t.Fatal(err)
	}
	return w
}

// record returns the file that use produces.
func record(t *testing.T, opt *pcap.Options, use func(*pcap.Writer)) *bytes.Buffer {
	t.Helper()
	var file bytes.Buffer
	w := newWriter(t, &file, opt)
	use(w)
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return &file
}

func read(t *testing.T, file io.Reader) (all []gopacket.Packet) {
	t.Helper()
	r, err := pcapgo.NewReader(file)
	if err != nil {
		t.Fatal(err)
	}
	for source := gopacket.NewPacketSource(r, r.LinkType()); ; {
		p, err := source.NextPacket()
		if errors.Is(err, io.EOF) {
			return all
		} else if err != nil {
			t.Fatal(err)
		}
		all = append(all, p)
	}
}

func tshark(t *testing.T, file io.Reader, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.NeedProgram(t, "tshark", "tshark"), append([]string{"-n", "-r", "-"}, args...)...)
	cmd.Stdin = file
	out, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	return string(out)
}

func TestPacketsReadBack(t *testing.T) {
	for _, c := range []struct {
		from, to netip.AddrPort
		size     int
		want     string
	}{
		{a4, b4, 0, "198.18.0.1->198.18.0.2"},
		{a4, b4, 65507, "198.18.0.1->198.18.0.2"},
		{a6, b6, 1451, "fd00::1->fd00::2"},
		{a6, b6, 65527, "fd00::1->fd00::2"},
		{netip.MustParseAddrPort("[::]:4001"), b4, 5, "0.0.0.0->198.18.0.2"},
		{netip.MustParseAddrPort("[::ffff:198.18.0.1]:4001"), b4, 5, "198.18.0.1->198.18.0.2"},
		{netip.AddrPortFrom(netip.Addr{}, 4001), b6, 5, "::->fd00::2"},
	} {
		data := bytes.Repeat([]byte{0xc3}, c.size)
		p := read(t, record(t, nil, func(w *pcap.Writer) { w.Capture(epoch, c.from, c.to, data) }))[0]
		udp := p.TransportLayer().(*layers.UDP)
		if got := p.NetworkLayer().NetworkFlow().String(); got != c.want || udp.SrcPort != 4001 || udp.DstPort != 9000 {
			t.Errorf("got %s, ports %v; want %s", got, udp.TransportFlow(), c.want)
		}
		if !bytes.Equal(udp.Payload, data) || !p.Metadata().Timestamp.Equal(epoch) {
			t.Errorf("%s: %d bytes at %v", c.want, len(udp.Payload), p.Metadata().Timestamp)
		}
	}
}

func TestTsharkAcceptsHeadersAndStamps(t *testing.T) {
	file := record(t, nil, func(w *pcap.Writer) {
		w.Capture(epoch, a4, b4, []byte("odd"))
		w.Capture(epoch.Add(1), b6, a6, bytes.Repeat([]byte("long"), 300))
	})
	got := tshark(t, file, "-oip.check_checksum:true", "-oudp.check_checksum:true", "-Tfields",
		"-eframe.time_epoch", "-eip.checksum.status", "-eudp.checksum.status", "-eudp.length")
	if want := "1800000000.123456789\t1\t1\t11\n1800000000.123456790\t\t1\t1208\n"; got != want { // status 1 is good
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestSnapKeepsTheTrueLength(t *testing.T) {
	file := record(t, &pcap.Options{SnapBytes: 64}, func(w *pcap.Writer) { w.Capture(epoch, a6, b6, make([]byte, 1452)) })
	if m := read(t, file)[0].Metadata(); m.CaptureLength != 48+64 || m.Length != 1500 {
		t.Errorf("kept %d of %d bytes", m.CaptureLength, m.Length)
	}
}

// gate passes the file header, and later writes only once it is opened.
type gate struct {
	bytes.Buffer
	open chan struct{}
	err  error
}

func (g *gate) Write(p []byte) (int, error) {
	if g.Len() > 0 {
		if <-g.open; g.err != nil {
			return 0, g.err
		}
	}
	return g.Buffer.Write(p)
}

func TestStuckOutputDropsInsteadOfBlocking(t *testing.T) {
	const loops, each, bufferBytes = 4, 1000, 1 << 20
	for _, failure := range []error{nil, errors.New("disk full")} {
		out := &gate{open: make(chan struct{}), err: failure}
		w := newWriter(t, out, &pcap.Options{BufferBytes: bufferBytes})
		var wg sync.WaitGroup
		for range loops {
			wg.Go(func() {
				for range each {
					w.Capture(epoch, a4, b4, make([]byte, 1000))
				}
			})
		}
		wg.Wait()
		close(out.open)
		if err := w.Close(); !errors.Is(err, failure) {
			t.Errorf("Close = %v, want %v", err, failure)
		}
		w.Capture(epoch, a4, b4, nil)
		size, written := out.Len(), uint64(len(read(t, out)))
		if s := w.Stats(); s.Written != written || s.Dropped != loops*each+1-written || size > bufferBytes || (written > 0) != (failure == nil) {
			t.Errorf("%+v, with %d packets in %d bytes", s, written, size)
		}
	}
}

func TestBadInput(t *testing.T) {
	if _, err := pcap.NewWriter(io.Discard, &pcap.Options{SnapBytes: -1}); err == nil || !strings.Contains(err.Error(), "SnapBytes") {
		t.Errorf("negative SnapBytes: %v", err)
	}
	file := record(t, nil, func(w *pcap.Writer) {
		if w.Capture(epoch, a4, b4, make([]byte, 65508)); w.Stats().Dropped != 1 {
			t.Error("an impossible datagram was not counted")
		}
	})
	if n := len(read(t, file)); n != 0 {
		t.Errorf("%d packets", n)
	}
}

func BenchmarkCapture(b *testing.B) {
	w, data := newWriter(b, io.Discard, nil), make([]byte, 1472)
	defer w.Close()
	b.ReportAllocs()
	for b.Loop() {
		w.Capture(epoch, a4, b4, data)
	}
}

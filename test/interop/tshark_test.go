package interop

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// sequenceNote is the group of tshark's remark on each loss that a NAK lists.
// Any other remark, such as "malformed", is a fault.
const sequenceNote = "33554432"

// dissect captures what talk puts on a lossy wire, and checks that tshark takes
// every datagram for sound UDT without being told. The checksums are checked too.
func dissect(t *testing.T, talk func(*netlab.Lab)) {
	tshark := testenv.NeedProgram(t, "tshark", "tshark")
	l := testenv.Emulated(t, netlab.WireConfig{RTT: 4 * time.Millisecond, Loss: 0.03})
	file, err := os.Create(filepath.Join(t.TempDir(), "udt.pcap"))
	must(t, err)
	stop := l.Wire.Capture(file)
	talk(l)
	must(t, errors.Join(stop(), file.Close()))

	out, err := l.A.Command(t.Context(), tshark, "-n", "-r", file.Name(), "-Y", "udp && !icmp && !icmpv6",
		"-o", "udp.check_checksum:TRUE", "-o", "ip.check_checksum:TRUE", "-T", "fields",
		"-e", "frame.number", "-e", "frame.protocols", "-e", "udp.checksum.status", "-e", "udt.type", "-e", "_ws.expert.group")
	must(t, err)
	seen := make(map[string]int)
	for line := range strings.Lines(out) {
		fields := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		if len(fields) != 5 || !strings.Contains(fields[1], ":udp:udt") || fields[2] != "1" || strings.Trim(strings.ReplaceAll(fields[4], sequenceNote, ""), ",") != "" {
			t.Fatalf("frame, protocols, checksum, type, complaint: %q", fields)
		}
		seen[fields[3]]++
	}
	for name, kind := range map[string]string{"data": "", "handshake": "0x00000000", "ACK": "0x00000002", "NAK": "0x00000003", "ACK2": "0x00000006"} {
		if seen[kind] == 0 {
			t.Errorf("no %s among %v", name, seen)
		}
	}
}

func TestTsharkReadsUsWithLibudt(t *testing.T) {
	t.Parallel()
	dissect(t, func(l *netlab.Lab) {
		meeting{link: xdpudt.PathXDP, peer: libudt.Options{Role: libudt.Listen, Job: libudt.Receive, Bytes: streamBytes / 2}}.transfer(t, l, true)
	})
}

func TestTsharkReadsUsWithOurselves(t *testing.T) {
	t.Parallel()
	dissect(t, func(l *netlab.Lab) {
		service := address(l.B, true)
		listener, err := open(t, l.B, service, xdpudt.PathXDP, false).Listen()
		must(t, err)
		client, err := open(t, l.A, address(l.A, true), xdpudt.PathUDP, false).Dial(bounded(t), service.String())
		must(t, err)
		_, err = client.Write(make([]byte, streamBytes/2))
		must(t, errors.Join(err, client.Close()))
		server, err := listener.AcceptConn(bounded(t))
		must(t, err)
		must(t, server.SetDeadline(time.Now().Add(patience)))
		if n, err := io.Copy(io.Discard, server); n != streamBytes/2 || err != nil || !server.Stats().Extended {
			t.Errorf("read %d bytes: %v; %+v", n, err, server.Stats())
		}
		must(t, errors.Join(server.Shutdown(bounded(t)), client.Shutdown(bounded(t))))
	})
}

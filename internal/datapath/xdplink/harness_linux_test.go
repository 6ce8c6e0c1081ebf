package xdplink

import (
	"bytes"
	"encoding/binary"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

const (
	port     = 9000
	patience = 20 * time.Second
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// end is a device that takes the test port on all addresses.
type end struct {
	*Device
	t    testing.TB
	host *netlab.Host
}

func open(t testing.TB, h *netlab.Host, opt Options) end {
	t.Helper()
	d := testenv.In(t, h, func() (*Device, error) { return Open(h.Dev, opt) })
	t.Cleanup(func() { must(t, d.Close()) })
	must(t, d.AddPort(netip.AddrPortFrom(netip.IPv6Unspecified(), port), false))
	return end{d, t, h}
}

func (e end) flow(to netip.Addr) (f *link.Flow, maxPayload int) {
	e.t.Helper()
	f, mtu, err := e.NewFlow(link.Flow{Local: netip.AddrPortFrom(netip.IPv6Unspecified(), port), Remote: netip.AddrPortFrom(to, port)})
	must(e.t, err)
	if to.Is4() {
		return f, mtu - 28
	}
	return f, mtu - 48
}

// resolved is flow, once nothing sent on it has to be held.
func (e end) resolved(to netip.Addr) (*link.Flow, int) {
	e.t.Helper()
	f, maxPayload := e.flow(to)
	eventually(e.t, "the next hop", func() bool { return f.Hop.(*hop).path.MACs() != nil })
	return f, maxPayload
}

func (e end) flush() {
	e.t.Helper()
	for _, q := range e.queues {
		eventually(e.t, "Flush", func() bool {
			pending, err := q.Flush()
			must(e.t, err)
			return !pending
		})
	}
}

func (e end) send(f *link.Flow, datagrams ...[]byte) {
	e.t.Helper()
	for _, d := range datagrams {
		for split := min(16, len(d)); !e.queues[0].Send(f, d[:split], d[split:]); {
			e.flush()
		}
	}
	e.flush()
}

// drain returns copies of the packets that have arrived.
func (e end) drain() (got []link.Packet) {
	e.t.Helper()
	batch := make([]link.Packet, 64)
	for _, q := range e.queues {
		for {
			n, err := q.Recv(batch)
			if must(e.t, err); n == 0 {
				break
			}
			for _, p := range batch[:n] {
				p.Data = bytes.Clone(p.Data)
				got = append(got, p)
			}
		}
	}
	return got
}

// receive waits on the descriptors, as a loop does, for n packets.
func (e end) receive(n int) (got []link.Packet) {
	e.t.Helper()
	var fds []unix.PollFd
	for _, q := range e.Queues() {
		fds = append(fds, unix.PollFd{Fd: int32(q.FD()), Events: unix.POLLIN})
	}
	for len(got) < n {
		if ready, err := unix.Poll(fds, int(patience.Milliseconds())); ready == 0 && err == nil {
			e.t.Fatalf("got %d packets of %d; %+v", len(got), n, e.queues[0].Counters())
		}
		got = append(got, e.drain()...)
	}
	return got
}

func (e end) expect(datagrams ...[]byte) []link.Packet {
	e.t.Helper()
	got := e.receive(len(datagrams))
	for i, p := range got {
		if i >= len(datagrams) || !bytes.Equal(p.Data, datagrams[i]) {
			e.t.Fatalf("packet %d, of %d bytes, is not what was sent", i, len(p.Data))
		}
	}
	return got
}

func numbered(i, size int) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint32([]byte{0xa7}, uint32(i)), size/5+1)[:size]
}

func series(count, size int) [][]byte {
	all := make([][]byte, count)
	for i := range all {
		all[i] = numbered(i, size)
	}
	return all
}

// kernelSocket listens on all of a host's addresses.
func kernelSocket(t testing.TB, h *netlab.Host, port int) *net.UDPConn {
	t.Helper()
	conn := testenv.In(t, h, func() (*net.UDPConn, error) { return net.ListenUDP("udp", &net.UDPAddr{Port: port}) })
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	return conn
}

func write(t testing.TB, conn *net.UDPConn, to netip.Addr, data []byte) {
	t.Helper()
	_, err := conn.WriteToUDPAddrPort(data, netip.AddrPortFrom(to, port))
	must(t, err)
}

func read(t testing.TB, conn *net.UDPConn, want []byte) {
	t.Helper()
	got := make([]byte, 1<<16)
	if n, err := conn.Read(got); err != nil || !bytes.Equal(got[:n], want) {
		t.Fatalf("the kernel socket read %d bytes, %v; want %d others", n, err, len(want))
	}
}

package udplink

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

func TestDeadNeighboursDoNotKeepASocketFull(t *testing.T) {
	needIPv6(t)
	l := testenv.Pair(t, netlab.Options{})
	// So that no wait for ARP ends by itself.
	for _, family := range []string{"ipv4", "ipv6"} {
		check(t, l.A.Sysctl("net."+family+".neigh."+l.A.Dev+".mcast_solicit", "1000"))
	}
	for _, c := range []struct {
		bind     netip.Addr
		from, to netip.Addr
	}{
		{netip.IPv4Unspecified(), l.A.IPv4, l.B.IPv4},
		{l.A.IPv4, l.A.IPv4, l.B.IPv4},
		{netip.IPv6Unspecified(), l.A.IPv4, l.B.IPv4},
		{netip.IPv6Unspecified(), l.A.IPv6, l.B.IPv6},
		{l.A.IPv6, l.A.IPv6, l.B.IPv6},
	} {
		a, b := listenIn(t, l.A, netip.AddrPortFrom(c.bind, 0).String()), listenIn(t, l.B, "[::]:0")
		for range 2 { // the second time replaces the first's socket
			for dead := c.to.Next().Next(); ; dead = dead.Next() {
				if err := fill(a, c.from, netip.AddrPortFrom(dead, 9000)); errors.Is(err, unix.EAGAIN) {
					break
				} else if err != nil {
					t.Fatal(err)
				}
			}
			flow := &link.Flow{Local: at(c.from, a), Remote: at(c.to, b)}
			datagram := []byte("to a live host")
			a.Send(flow, nil, datagram)
			for giveUp := time.Now().Add(patience); ; time.Sleep(time.Millisecond) {
				pending, err := a.Flush()
				check(t, err)
				if !pending {
					break
				}
				if time.Now().After(giveUp) {
					t.Fatalf("%+v: the socket stays full", c)
				}
			}
			p := expect(t, b, [][]byte{datagram})[0]
			if p.From != flow.Local {
				t.Errorf("%+v: the datagram came from %v", c, p.From)
			}
			expect(t, a, send(t, b, &link.Flow{Local: p.To, Remote: p.From}, 100))
		}
		err := l.A.Do(func() error { _, err := Open(a.Addr(), Options{}); return err })
		if !errors.Is(err, unix.EADDRINUSE) {
			t.Errorf("%+v: a second socket on the port: %v", c, err)
		}
	}
}

// fill sends more than the kernel keeps for one neighbour.
func fill(s *Socket, from netip.Addr, to netip.AddrPort) (err error) {
	for i := 0; i < 200 && err == nil; i++ {
		err = s.SendNow(from, to, make([]byte, 1200))
	}
	return err
}

func TestASlowDeviceKeepsItsBackPressureBesideADeadNeighbour(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, b := listenIn(t, l.A, "0.0.0.0:0"), listenIn(t, l.B, "0.0.0.0:0")
	check(t, l.A.Shape(20e6, 3000, 10*time.Second))
	check(t, unix.SetsockoptInt(a.FD(), unix.SOL_SOCKET, unix.SO_SNDBUF, 100_000))
	check(t, a.SendNow(l.A.IPv4, netip.AddrPortFrom(l.B.IPv4.Next().Next(), 9000), []byte("to nobody")))
	expect(t, b, send(t, a, &link.Flow{Remote: at(l.B.IPv4, b)}, repeat(1400, 600)...))
	if int(a.sendFD.Load()) != a.FD() {
		t.Error("the socket was replaced")
	}
}

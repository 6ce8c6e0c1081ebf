package interop

import (
	"context"
	"net/netip"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

const (
	port     = 9000
	patience = 45 * time.Second
)

var links = []xdpudt.Path{xdpudt.PathXDP, xdpudt.PathUDP}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

// meeting is a connection between xdpudt in host A and libudt in host B.
type meeting struct {
	link xdpudt.Path
	ipv6 bool
	peer libudt.Options // without addresses
}

func address(h *netlab.Host, ipv6 bool) netip.AddrPort {
	if ipv6 {
		return netip.AddrPortFrom(h.IPv6, port)
	}
	return netip.AddrPortFrom(h.IPv4, port)
}

func open(t *testing.T, h *netlab.Host, local netip.AddrPort, link xdpudt.Path, messages bool) *xdpudt.Endpoint {
	t.Helper()
	cfg := &xdpudt.Config{Messages: messages, DialTimeout: patience}
	if link == xdpudt.PathXDP {
		testenv.NeedXDP(t)
		cfg.Interface = h.Dev
	}
	endpoint := testenv.In(t, h, func() (*xdpudt.Endpoint, error) { return xdpudt.Open(local.String(), cfg) })
	t.Cleanup(func() { endpoint.Close() })
	return endpoint
}

// start returns our end, and a function that waits for the peer's result.
func (m meeting) start(t *testing.T, l *netlab.Lab) (conn *xdpudt.Conn, result func() libudt.Result) {
	t.Helper()
	m.peer.Local, m.peer.Remote = address(l.B, m.ipv6), address(l.A, m.ipv6)
	endpoint := open(t, l.A, m.peer.Remote, m.link, m.peer.MessageBytes > 0)
	var listener *xdpudt.Listener
	var err error
	if m.peer.Role == libudt.Connect {
		listener, err = endpoint.Listen()
		must(t, err)
	}
	result = testenv.Libudt(t, l.B, m.peer)
	switch m.peer.Role {
	case libudt.Listen:
		conn, err = endpoint.Dial(bounded(t), m.peer.Local.String())
	case libudt.Connect:
		conn, err = listener.AcceptConn(bounded(t))
	case libudt.Rendezvous:
		conn, err = endpoint.Rendezvous(bounded(t), m.peer.Local.String())
	}
	must(t, err)
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	t.Cleanup(func() {
		if s := conn.Stats(); s.Path != m.link || s.Extended || s.Invalid+s.HostDrops.BadChecksum+s.HostDrops.Malformed > 0 || t.Failed() {
			t.Errorf("stats: %+v", s)
		}
	})
	return conn, result
}

// lose drops a share of the frames in both directions of a routed lab, whose
// offloads stay at their defaults.
func lose(t *testing.T, l *netlab.Lab, share float64) {
	t.Helper()
	testenv.NeedXDP(t)
	// Our GSO packets would be lost whole, too rarely to be sure of any loss.
	// The bucket splits them, so they are lost beyond it.
	must(t, l.ToB.Shape(1e9, 0, 20*time.Millisecond))
	for _, h := range []*netlab.Host{l.B, l.ToB} {
		loss, err := h.DropAtRandom(share)
		must(t, err)
		t.Cleanup(func() { loss.Close() })
	}
}

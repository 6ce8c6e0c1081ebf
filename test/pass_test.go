package test

import (
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// handshakes counts those that are captured and return a cookie.
type handshakes struct {
	listener netip.AddrPort
	cookies  atomic.Int64
}

func (h *handshakes) Capture(_ time.Time, _, to netip.AddrPort, data []byte) {
	head, body, _ := wire.Parse(data)
	if shake, ok := wire.ParseHandshake(head, body); ok && to == h.listener && shake.Step == wire.StepConfirm {
		h.cookies.Add(1)
	}
}

func TestASecondDialNeedsNoCookieUntilTheListenerRestarts(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		l := must(b.tryListen(b.addr(b.freePort(t))))(t)
		seen := &handshakes{listener: netip.MustParseAddrPort(l.Addr().String())}
		a.cfg.Capture = seen
		needsCookie := func() bool {
			before := seen.cookies.Load()
			c, s := a.dial(t, l)
			exchange(t, s, c)
			return seen.cookies.Load() > before
		}
		if first, second := needsCookie(), needsCookie(); !first || second {
			t.Errorf("a cookie for the first dial %v, for the second %v", first, second)
		}
		check(t, l.Endpoint().Close())
		l = must(b.tryListen(seen.listener.String()))(t)
		t.Cleanup(func() { _ = l.Endpoint().Close() })
		if first, second := needsCookie(), needsCookie(); !first || second {
			t.Errorf("after a restart, a cookie for the first dial %v, for the second %v", first, second)
		}
	})
}

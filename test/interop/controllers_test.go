package interop

import (
	"context"
	"net/netip"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

func TestEveryControllerDeliversToLibudtThroughLoss(t *testing.T) {
	testenv.NeedLibudt(t)
	l := testenv.Emulated(t, netlab.WireConfig{BitsPerSecond: 100e6, RTT: 5 * time.Millisecond, Loss: 0.005})
	for i, spec := range cc.Names() {
		t.Run(spec, func(t *testing.T) {
			if spec == "fixed" {
				spec += ":rate=50M"
			}
			factory, err := cc.Parse(spec)
			if err != nil {
				t.Fatal(err)
			}
			peer := libudt.Options{
				Role: libudt.Listen, Job: libudt.Receive, Local: netip.AddrPortFrom(l.B.IPv4, uint16(9000+i)), Seed: 1, Bytes: 1 << 20,
			}
			result := testenv.Libudt(t, l.B, peer)
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			conn := testenv.In(t, l.A, func() (*xdpudt.Conn, error) {
				return xdpudt.Dial(ctx, peer.Local.String(), &xdpudt.Config{Controller: factory})
			})
			stop := context.AfterFunc(ctx, func() { _ = conn.Abort() })
			defer stop()
			if _, err := conn.Write(peer.Stream()); err != nil {
				t.Fatal(err)
			}
			if err := conn.Shutdown(ctx); err != nil {
				t.Fatal(err)
			}
			if got := result(); got.Bytes != peer.Bytes || got.Hash != libudt.Hash(peer.Stream()) {
				t.Errorf("libudt received %+v", got)
			}
		})
	}
}

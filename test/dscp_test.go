package test

import (
	"sync/atomic"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// marking is a controller whose packets are ECN-capable.
type marking struct{}

func (marking) Name() string                      { return "marking" }
func (marking) Start(cc.Path) cc.Decision         { return cc.Decision{Window: 16, ECN: true} }
func (m marking) Update(*cc.Feedback) cc.Decision { return m.Start(cc.Path{}) }

func TestEveryPacketHasTheDSCPClass(t *testing.T) {
	t.Parallel()
	eachPath(t, func(t *testing.T, path xdpudt.Path) {
		const class, ect0 = 46, 2
		lab := testenv.Emulated(t, netlab.WireConfig{})
		var seen [256]atomic.Int64
		lab.Wire.Tap(func(frame []byte) {
			packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
			switch ip := packet.NetworkLayer().(type) {
			case *layers.IPv4:
				if ip.Protocol == layers.IPProtocolUDP {
					seen[ip.TOS].Add(1)
				}
			case *layers.IPv6:
				if ip.NextHeader == layers.IPProtocolUDP {
					seen[ip.TrafficClass].Add(1)
				}
			}
		})
		a, b := on(lab.A, path), on(lab.B, path)
		a.cfg.DSCP, b.cfg.DSCP, a.cfg.Controller = class, class, func() cc.Controller { return marking{} }
		for _, b := range []side{b, b.v6()} {
			c, s := connect(t, a, b)
			transfer(t, c, s, 100_000)
		}
		for tos := range seen {
			if n := seen[tos].Load(); (n > 0) != (tos&^ect0 == class<<2) {
				t.Errorf("%d packets had the TOS byte %#x", n, tos)
			}
		}
	})
}

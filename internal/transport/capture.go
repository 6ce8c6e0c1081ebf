package transport

import (
	"net/netip"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

var datagrams = sync.Pool{New: func() any { return new([engine.MaxMSS]byte) }}

func (e *Endpoint) captureReceived(now time.Duration, run []link.Packet) {
	wall := time.Now()
	for i := range run {
		p := &run[i]
		e.cfg.Capture.Capture(wall.Add(arrivalOf(now, p)-now), p.From, p.To, p.Data)
	}
}

func (e *Endpoint) captureSent(from, to netip.AddrPort, head, body []byte) {
	buf := datagrams.Get().(*[engine.MaxMSS]byte)
	e.cfg.Capture.Capture(time.Now(), from, to, append(append(buf[:0], head...), body...))
	datagrams.Put(buf)
}

// sendNow sends one packet through the kernel, which resolves the next hop on the
// way. An error is no worse than a loss, so callers may ignore it.
func (e *Endpoint) sendNow(from, to netip.AddrPort, packet []byte) error {
	if e.cfg.Capture != nil {
		e.captureSent(from, to, packet, nil)
	}
	return e.holder().socket.SendNow(from.Addr(), to, packet)
}

// sendHandshake also lets the device ask the kernel about NAT, so it is not for a loop.
func (e *Endpoint) sendHandshake(from, to netip.AddrPort, packet []byte) error {
	if e.device != nil {
		defer e.device.KernelSent(from, to)
	}
	return e.sendNow(from, to, packet)
}

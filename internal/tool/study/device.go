package study

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
	"github.com/xdpudt/xdpudt/internal/tool/study/samples"
)

const (
	// ethernetOverhead is header, checksum, preamble and the gap between frames.
	ethernetOverhead = 38
	// resetTime allows for drivers that reset the NIC to change its coalescing.
	resetTime = 15 * time.Second
)

// deviceRig is a real NIC, with a bench server on another host.
type deviceRig struct {
	device   *nic.Device
	original nic.Coalescing
	restore  nic.Restore // to original; nil while that holds
	endpoint *xdpudt.Endpoint
	server   string
	header   samples.Header
}

// CheckDevice reports why name's coalescing cannot be studied, or nil.
func CheckDevice(name string) error {
	r, err := openDevice(name)
	if err != nil {
		return err
	}
	return r.device.Close()
}

func openDevice(name string) (*deviceRig, error) {
	device, err := nic.Open(name)
	if err != nil {
		return nil, err
	}
	original, err := device.Coalescing()
	if errors.Is(err, nic.ErrNoCoalescing) {
		err = fmt.Errorf("%w; name a physical NIC, or run `xdpudt study` with no arguments for the emulated wire", err)
	}
	if err != nil {
		return nil, errors.Join(err, device.Close())
	}
	return &deviceRig{device: device, original: original}, nil
}

// OpenDevice makes a rig of the NIC name and the bench server at host:port. It
// changes nothing until the server has answered.
func OpenDevice(ctx context.Context, name, server string, cfg xdpudt.Config) (Rig, error) {
	r, err := openDevice(name)
	if err != nil {
		return nil, err
	}
	r.server, cfg.DialTimeout = server, resetTime
	if r.endpoint, err = xdpudt.Open(":0", &cfg); err == nil {
		err = r.describe(ctx, cfg)
	}
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

func (r *deviceRig) describe(ctx context.Context, cfg xdpudt.Config) error {
	conn, err := r.Dial(ctx)
	if err != nil {
		return err
	}
	var stats xdpudt.Stats
	if err := probe.Receive(ctx, conn, func(r *probe.Receiver) error {
		_, err := r.RoundTrips(0) // to see which way packets come in
		stats = r.Stats()
		return err
	}); err != nil {
		return err
	}
	info, err := r.device.Info()
	if err != nil {
		return err
	}
	if stats.FallbackReason != "" {
		return fmt.Errorf("packets from %s do not cross %s: %s", r.server, info.Name, stats.FallbackReason)
	}
	r.header = samples.Header{
		Origin: samples.OriginNIC, Device: info.Name, Driver: strings.TrimSpace(info.Driver + " " + info.Firmware),
		Peer: r.server, Via: via(stats), KernelStamps: string(probe.KernelStamps(probe.PathIn(stats))),
	}
	if info.SpeedMbps > 0 {
		r.header.CapacityKbit = samples.Some(1000 * int64(info.SpeedMbps) * int64(stats.MTU) / int64(stats.MTU+ethernetOverhead))
		r.header.CapacitySource = "the NIC's link speed, less Ethernet framing"
	}
	// Only a warning, since the NIC may lie beneath a bond, a bridge or a VLAN.
	if other := deviceTowards(conn.RemoteAddr()); probe.PathIn(stats) == xdpudt.PathUDP && other != "" && other != info.Name {
		r.header.Note = fmt.Sprintf("The sender is reached through %s. The results mean nothing unless its packets arrive on %s. ", other, info.Name)
	}
	if info.HardwareStamps && !cfg.Tuning.HardwareStamps {
		r.header.Note += "This NIC has hardware stamps, which --dev with --hw-stamps turns on."
	}
	return nil
}

// deviceTowards names the interface whose address the kernel would use for
// peer, or is empty. It sends nothing.
func deviceTowards(peer net.Addr) string {
	conn, err := net.Dial("udp", peer.String())
	if err != nil {
		return ""
	}
	defer conn.Close()
	local, _ := conn.LocalAddr().(*net.UDPAddr)
	devices, _ := net.Interfaces()
	for _, device := range devices {
		addrs, _ := device.Addrs()
		for _, addr := range addrs {
			if prefix, ok := addr.(*net.IPNet); ok && prefix.IP.Equal(local.IP) {
				return device.Name
			}
		}
	}
	return ""
}

func via(s xdpudt.Stats) string {
	if probe.PathIn(s) == xdpudt.PathXDP {
		return fmt.Sprintf("AF_XDP (%s), MTU %d", s.XDPMode, s.MTU)
	}
	return fmt.Sprintf("kernel UDP, MTU %d", s.MTU)
}

func (r *deviceRig) Header() samples.Header   { return r.header }
func (r *deviceRig) Original() nic.Coalescing { return r.original }

func (r *deviceRig) Set(c nic.Coalescing) (nic.Coalescing, error) {
	restore, err := r.device.SetCoalescing(c)
	if err != nil {
		return c, err
	}
	if r.restore == nil {
		r.restore = restore
	}
	return r.device.Coalescing()
}

func (r *deviceRig) Dial(ctx context.Context) (*xdpudt.Conn, error) {
	return r.endpoint.Dial(ctx, r.server)
}

func (r *deviceRig) Close() (err error) {
	if r.restore != nil {
		if err = r.restore(); err != nil {
			err = fmt.Errorf("%w; set %v by hand with ethtool -C", err, r.original)
		}
	}
	if r.endpoint != nil {
		err = errors.Join(err, r.endpoint.Close())
	}
	return errors.Join(err, r.device.Close())
}

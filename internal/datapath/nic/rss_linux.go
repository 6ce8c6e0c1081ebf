package nic

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// hashesBothPorts is RXH_L4_B_0_1 and RXH_L4_B_2_3.
const hashesBothPorts = 1<<6 | 1<<7

// IgnoresUDPPorts returns "udp4", "udp6" or both, if the NIC picks the receive
// queue of such packets without their ports. A driver that does not say gets none.
func (d *Device) IgnoresUDPPorts() (flows []string) {
	for _, flow := range []struct {
		name string
		kind uint32
	}{{"udp4", unix.UDP_V4_FLOW}, {"udp6", unix.UDP_V6_FLOW}} {
		if fields, err := d.hashedFields(flow.kind); err == nil && fields&hashesBothPorts != hashesBothPorts {
			flows = append(flows, flow.name)
		}
	}
	return flows
}

func (d *Device) hashedFields(flow uint32) (uint64, error) {
	// The start of struct ethtool_rxnfc, which is all that this command copies.
	rxnfc := &struct {
		command, flow uint32
		fields        uint64
	}{command: unix.ETHTOOL_GRXFH, flow: flow}
	err := d.named(func(name string) error {
		req := struct { // struct ifreq
			name [unix.IFNAMSIZ]byte
			data unsafe.Pointer
			_    [16]byte
		}{data: unsafe.Pointer(rxnfc)}
		copy(req.name[:], name)
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(d.fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&req))); errno != 0 {
			return errno
		}
		return nil
	})
	return rxnfc.fields, err
}

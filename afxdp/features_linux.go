package afxdp

import (
	"net"

	"github.com/xdpudt/xdpudt/internal/datapath/nic"
)

// declared returns what the driver says of itself, if the kernel tells.
func declared(ifindex int) (features nic.XDPFeatures, known bool) {
	named, err := net.InterfaceByIndex(ifindex)
	if err != nil {
		return features, false
	}
	dev, err := nic.Open(named.Name)
	if err != nil {
		return features, false
	}
	defer dev.Close()
	features, err = dev.XDPFeatures()
	return features, err == nil
}

// offersChecksum reports whether a socket may leave checksums to the NIC. A driver
// that does not declare it would ignore the request and send them wrong, and in
// copy mode the request would reach any driver. It is a variable because no test
// machine has such a driver.
var offersChecksum = func(cfg Config) bool {
	if cfg.Mode == Copy {
		return false
	}
	features, _ := declared(cfg.Ifindex)
	return features.TxChecksum
}

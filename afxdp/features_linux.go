package afxdp

import (
	"net"

	"github.com/xdpudt/xdpudt/internal/datapath/nic"
)

// declaresChecksum reports whether the driver says that it finishes checksums
// for AF_XDP. One that does not would ignore the request and send them wrong.
// It is a variable because no test machine has such a driver.
var declaresChecksum = func(ifindex int) bool {
	named, err := net.InterfaceByIndex(ifindex)
	if err != nil {
		return false
	}
	dev, err := nic.Open(named.Name)
	if err != nil {
		return false
	}
	defer dev.Close()
	features, err := dev.XDPFeatures()
	return err == nil && features.TxChecksum
}

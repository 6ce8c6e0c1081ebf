package xdplink

import (
	"cmp"
	"path/filepath"

	"github.com/xdpudt/xdpudt/internal/datapath/nic"
)

// GenericOnly reports whether a device hands a native program on to its ports, as
// a bond does and Hyper-V's NIC with its VF. Attaching and binding then succeed,
// but the kernel drops what is redirected from another device than the socket's.
func GenericOnly(info nic.Info, stack nic.Stack) bool {
	return info.Kind == "bond" || info.Kind == "device" && len(stack.Lower) > 0
}

// DropsJumboAfterAttach reports whether a driver, given a native program, drops the
// host's long frames until it has used up the buffers that it posted before.
func DropsJumboAfterAttach(driver string) bool { return driver == "virtio_net" }

// SeparateZeroCopyQueues reports whether a device is an older mlx5, whose N
// channels have zero-copy only on queues N to 2N-1, outside RSS.
func SeparateZeroCopyQueues(info nic.Info) bool {
	queues, _ := filepath.Glob("/sys/class/net/" + info.Name + "/queues/rx-*") // none, if they cannot be listed
	return info.Driver == "mlx5_core" && len(queues) == 2*info.RxQueues
}

// Queues returns how many of a device's queues get a socket. A packet on a bond
// keeps the number of its port's queue, so the bond's higher ones stay empty.
func Queues(info nic.Info, stack nic.Stack) int {
	pairs, below := min(info.RxQueues, info.TxQueues), 0
	for _, lower := range stack.Lower {
		below = max(below, lower.MaxRxQueues)
	}
	return min(pairs, cmp.Or(below, pairs))
}

// nativeNeeds is what drivers ask for before they take a program, besides a small MTU.
var nativeNeeds = map[string]string{
	"ena":        "at most half of its channels in use (ethtool -L)",
	"bnxt_en":    "combined channels, and a spare transmit ring for each (ethtool -L)",
	"ixgbe":      "no SR-IOV, DCB or LRO",
	"virtio_net": "no receive offloads that the guest cannot turn off, and on older kernels a spare queue for each CPU",
}

// NativeNeeds returns what a driver is known to need for native XDP, or "".
func NativeNeeds(driver string) string { return nativeNeeds[driver] }

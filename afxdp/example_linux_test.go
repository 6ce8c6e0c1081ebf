package afxdp_test

import (
	"log"
	"net"

	"github.com/xdpudt/xdpudt/afxdp"
)

// Send one Ethernet frame a million times, in batches.
func Example() {
	dev, err := net.InterfaceByName("veth0")
	if err != nil {
		log.Fatal(err)
	}
	socket, err := afxdp.Open(afxdp.Config{Ifindex: dev.Index, Mode: afxdp.Copy, TxFrames: 64})
	if err != nil {
		log.Fatal(err)
	}
	defer socket.Close()

	frame := make([]byte, 1514)
	for left, pending := 1_000_000, false; (left > 0 || pending) && err == nil; {
		for dst := socket.Reserve(); dst != nil && left > 0; dst = socket.Reserve() {
			socket.Commit(copy(dst, frame))
			left--
		}
		pending, err = socket.Flush()
	}
	log.Print(socket.Stats(), err)
}

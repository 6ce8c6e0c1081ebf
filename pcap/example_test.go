package pcap_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/pcap"
)

func ExampleWriter() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	file, err := os.CreateTemp("", "xdpudt-*.pcap")
	check(err)
	defer os.Remove(file.Name())
	capture, err := pcap.NewWriter(file, &pcap.Options{SnapBytes: 64})
	check(err)

	listener, err := xdpudt.Listen("127.0.0.1:0", nil)
	check(err)
	defer listener.Close()
	conn, err := xdpudt.Dial(context.Background(), listener.Addr().String(), &xdpudt.Config{Capture: capture})
	check(err)
	check(conn.Abort())

	check(capture.Close())
	check(file.Close())
	stats := capture.Stats()
	fmt.Println("handshake captured:", stats.Written >= 4)
	// Output: handshake captured: true
}

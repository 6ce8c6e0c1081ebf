package bench_test

import (
	"context"
	"fmt"
	"log"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/bench"
)

func Example() {
	ctx := context.Background()
	listener, err := xdpudt.Listen("127.0.0.1:0", nil)
	if err != nil {
		log.Fatal(err)
	}
	served := make(chan error)
	go func() { served <- (&bench.Server{OneOff: true}).Serve(ctx, listener) }()

	client := bench.Client{Options: bench.Options{Bytes: 1 << 20, Verify: true}}
	report, err := client.Run(ctx, listener.Addr().String())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(report.End.SumReceived.Bytes, report.XDPUDT.Verified, <-served, listener.Close())
	// Output: 1048576 true <nil> <nil>
}

package udplink

import (
	"fmt"
	"testing"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
)

// BenchmarkLoopback sends bursts and reads them back on one goroutine. An
// operation is one burst.
func BenchmarkLoopback(b *testing.B) {
	for _, c := range []struct{ bytes, burst int }{{64, 1}, {1472, 1}, {1472, 88}, {8972, 14}} {
		b.Run(fmt.Sprintf("%dx%d", c.burst, c.bytes), func(b *testing.B) {
			from, to := listen(b, "0.0.0.0:0"), listen(b, "0.0.0.0:0")
			f := &link.Flow{Local: at(loopback4, from), Remote: at(loopback4, to), ECT: true}
			data, batch := make([]byte, c.bytes), make([]link.Packet, 64)
			b.SetBytes(int64(c.bytes * c.burst))
			b.ReportAllocs()
			for b.Loop() {
				for range c.burst {
					from.Send(f, data[:16], data[16:])
				}
				flush(b, from)
				for n := 1; n > 0; {
					var err error
					if n, err = to.Recv(batch); err != nil {
						b.Fatal(err)
					}
				}
			}
			if drops := to.Counters().RxHostDrops + from.Counters().TxHostDrops; drops > 0 {
				b.Fatalf("%d drops", drops)
			}
		})
	}
}

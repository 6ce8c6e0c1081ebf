package netlab_test

import (
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// BenchmarkWireSpacing sends trains into the bottleneck, and reports how far the
// gaps that the receiving kernel sees are from the link's own.
func BenchmarkWireSpacing(b *testing.B) {
	const train = 50
	for _, rate := range []float64{10e6, 100e6, 1e9} {
		for _, precise := range []bool{false, true} {
			b.Run(fmt.Sprintf("%.0fM/precise=%t", rate/1e6, precise), func(b *testing.B) {
				l := testenv.Emulated(b, netlab.WireConfig{BitsPerSecond: rate, RTT: 4 * time.Millisecond, Queue: time.Second, Precise: precise})
				tx, rx := udpPair(b, l.A, l.B, l.B.IPv4)
				stampArrivals(b, rx)
				ideal := time.Duration(1500 * 8e9 / rate)
				var errs []time.Duration
				for packet := make([]byte, 1472); b.Loop(); {
					for range train {
						_, err := tx.Write(packet)
						must(b, err)
					}
					last := nextArrival(b, rx)
					for range train - 1 {
						at := nextArrival(b, rx)
						errs, last = append(errs, (at-last-ideal).Abs()), at
					}
				}
				slices.Sort(errs)
				b.ReportMetric(float64(errs[len(errs)/2]), "p50-error-ns")
				b.ReportMetric(float64(errs[len(errs)*9/10]), "p90-error-ns")
			})
		}
	}
}

func stampArrivals(b *testing.B, conn *net.UDPConn) {
	raw, err := conn.SyscallConn()
	must(b, err)
	must(b, raw.Control(func(fd uintptr) { must(b, unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1)) }))
}

func nextArrival(b *testing.B, conn *net.UDPConn) time.Duration {
	control := make([]byte, unix.CmsgSpace(16))
	_, _, _, _, err := conn.ReadMsgUDP(make([]byte, 1), control)
	must(b, err)
	stamp := control[unix.CmsgLen(0):]
	return time.Duration(binary.NativeEndian.Uint64(stamp))*time.Second + time.Duration(binary.NativeEndian.Uint64(stamp[8:]))
}

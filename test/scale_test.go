package test

import (
	"bytes"
	"fmt"
	"io"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
)

// crowd makes n connections between two endpoints.
func crowd(b *testing.B, path xdpudt.Path, n int) (dialled, accepted []*xdpudt.Conn, receiver *xdpudt.Endpoint) {
	from, to := sidesOf(b, path)
	from.cfg.MTU = 1500
	e, l := from.open(b), to.listen(b)
	for range n {
		dialled = append(dialled, must(e.Dial(b.Context(), l.Addr().String()))(b))
		accepted = append(accepted, must(l.AcceptConn(b.Context()))(b))
	}
	return dialled, accepted, l.Endpoint()
}

func cpuTime() time.Duration {
	var u syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &u)
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}

func heapBytes() float64 {
	runtime.GC()
	runtime.GC() // the second empties the pools
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapInuse + m.StackInuse)
}

func eachSize(b *testing.B, sizes []int, run func(b *testing.B, path xdpudt.Path, n int)) {
	for _, path := range paths {
		for _, n := range sizes {
			b.Run(fmt.Sprintf("%s/conns=%d", path, n), func(b *testing.B) { run(b, path, n) })
		}
	}
}

// BenchmarkIdle measures connections that have carried data and now rest. Both
// endpoints are in this process, so the totals are halved. Use -benchtime 1x.
func BenchmarkIdle(b *testing.B) {
	eachSize(b, []int{1000, 10_000}, func(b *testing.B, path xdpudt.Path, n int) {
		before := heapBytes()
		dialled, accepted, _ := crowd(b, path, n)
		for i := range n {
			transfer(b, dialled[i], accepted[i], 100_000)
		}
		time.Sleep(xdpudt.DefaultPeerTimeout / 2) // for the first keep-alive, which trims
		b.ReportMetric((heapBytes()-before)/float64(2*n), "B/conn")
		time.Sleep(time.Second)
		start, cpu := time.Now(), cpuTime()
		time.Sleep(12 * time.Second)
		b.ReportMetric(100*float64(cpuTime()-cpu)/float64(time.Since(start))/2, "%core")
		runtime.KeepAlive(dialled)
		runtime.KeepAlive(accepted)
	})
}

func saturate(b *testing.B, dialled, accepted []*xdpudt.Conn) {
	var wg sync.WaitGroup
	block := bytes.Repeat([]byte("xdpudt"), 128<<10/6)
	for i := range dialled {
		wg.Go(func() {
			for err := error(nil); err == nil; {
				_, err = dialled[i].Write(block)
			}
		})
		wg.Go(func() { _, _ = accepted[i].WriteTo(io.Discard) })
	}
	b.Cleanup(func() {
		for _, c := range slices.Concat(dialled, accepted) {
			wg.Go(func() { _ = c.Abort() })
		}
		wg.Wait()
	})
}

// BenchmarkBusy measures the total goodput of connections that all send as
// fast as they may, and the round trip of a heartbeat on one more. Use -benchtime 1x.
func BenchmarkBusy(b *testing.B) {
	eachSize(b, []int{1, 1000, 10_000}, func(b *testing.B, path xdpudt.Path, n int) {
		dialled, accepted, receiver := crowd(b, path, n+1)
		saturate(b, dialled[1:], accepted[1:])
		go func() { _, _ = io.Copy(accepted[0], accepted[0]) }()
		time.Sleep(5 * time.Second) // the buffers' memory is first touched here

		start, before := time.Now(), receiver.Stats()
		var trips []time.Duration
		for beat := make([]byte, 64); time.Since(start) < 3*time.Second; time.Sleep(10 * time.Millisecond) {
			sent := time.Now()
			must(dialled[0].Write(beat))(b)
			must(io.ReadFull(dialled[0], beat))(b)
			trips = append(trips, time.Since(sent))
		}
		after := receiver.Stats()
		slices.Sort(trips)
		b.ReportMetric(8*float64(after.BytesReceived-before.BytesReceived)/time.Since(start).Seconds()/1e9, "Gbit/s")
		b.ReportMetric(100*float64(after.PacketsMissed-before.PacketsMissed)/float64(after.PacketsReceived-before.PacketsReceived), "%lost")
		b.ReportMetric(trips[len(trips)/2].Seconds()*1e3, "heartbeat-p50-ms")
		b.ReportMetric(trips[len(trips)*99/100].Seconds()*1e3, "heartbeat-p99-ms")
	})
}

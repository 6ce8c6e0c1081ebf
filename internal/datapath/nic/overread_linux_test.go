//go:build race

package nic_test

import (
	"runtime"
	"testing"

	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// mineHeap leaves free slots among the heap's smallest, each followed by an object
// that another goroutine keeps writing. The race detector, which does the
// asserting, then reports a read past the end of what is allocated there.
func mineHeap(t *testing.T) {
	slots := make([]*[16]byte, 4000)
	for i := range slots {
		slots[i] = new([16]byte)
	}
	var mines []*[16]byte
	for i := 0; i < len(slots); i += 2 {
		mines = append(mines, slots[i])
	}
	clear(slots)
	runtime.GC()
	over := t.Context().Done()
	go func() {
		for {
			for _, m := range mines {
				m[0]++
			}
			select {
			case <-over:
				return
			default:
			}
		}
	}()
}

// Netlink requests are structs cast to bytes, some of them by a library.
func TestRequestsReadNothingButTheirOwnMemory(t *testing.T) {
	a := testenv.Pair(t, netlab.Options{}).A
	mineHeap(t)
	for range 200 {
		d := testenv.In(t, a, func() (*nic.Device, error) { return nic.Open(a.Dev) })
		must(d.Info())(t)
		check(t, d.Close())
	}
}

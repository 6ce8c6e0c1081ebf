package bpf

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Gate has the program drop a queue's packets, of those that it would take, once
// their reader is too far behind. It lies in memory shared with the program, so
// its methods make no system call. It must not be used after Program.Close.
type Gate struct { // steer.c's struct gate
	shed                atomic.Uint64
	taken, limit, inUse atomic.Uint32
	_                   [11]uint32
}

// Gate returns the gate of a queue, which is open until the first SetLimit.
func (p *Program) Gate(queue int) (*Gate, error) {
	const gateBytes = int(unsafe.Sizeof(Gate{}))
	if queue < 0 || queue >= p.opt.Queues {
		return nil, fmt.Errorf("the XDP program has no queue %d", queue)
	}
	if p.gates == nil {
		var err error
		if p.gates, err = unix.Mmap(p.maps.Gates.FD(), 0, p.opt.Queues*gateBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
			return nil, fmt.Errorf("map the XDP program's gates: %w", err)
		}
	}
	return (*Gate)(unsafe.Pointer(&p.gates[queue*gateBytes])), nil
}

// Taken counts the packets let through since the first SetLimit. It wraps.
func (g *Gate) Taken() uint32 { return g.taken.Load() }

// SetLimit lets packets through until Taken reaches limit, which wraps likewise.
func (g *Gate) SetLimit(limit uint32) {
	g.limit.Store(limit)
	if g.inUse.Load() == 0 {
		g.inUse.Store(1)
	}
}

// Shed returns how many packets were dropped. It is safe for concurrent use.
func (g *Gate) Shed() uint64 { return g.shed.Load() }

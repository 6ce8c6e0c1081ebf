// Package datagram is the packet tester: numbered datagrams that nobody repairs
// or slows down, and the counts of what became of them.
//
// A datagram has UDT's header, whose two free words hold the low 32 bits of its
// number and of the time at which its burst was sent. A receiver returns bare
// headers as signs of life.
package datagram

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// MinBytes is the smallest datagram: a header alone.
const MinBytes = wire.HeaderBytes

const (
	// tick is the unit of a datagram's stamp. Two datagrams in a row may differ
	// in their delay by up to 2^31 of them, which is 34 s.
	tick  = 16 * time.Nanosecond
	never = time.Duration(math.MaxInt64)
)

// Pattern is the content of a stream's datagrams, each of which starts at another
// place than its neighbours. It has PatternBytes, and room for a datagram after them.
type Pattern []byte

// PatternBytes is small, so that the pattern stays in the CPU's nearest cache.
const PatternBytes = 1024

func (p Pattern) body(number int64, n int) []byte { return p[uint64(number)%PatternBytes:][:n] }

// Pulse is when the streams of one test last heard from their peer.
type Pulse struct{ at atomic.Int64 }

// Beat records a sign of life that came by another way.
func (p *Pulse) Beat() { p.note(mono.Now()) }

func (p *Pulse) note(at time.Duration) { p.at.Store(int64(at)) }

// Last returns the time of the latest sign of life on mono's clock, or zero.
func (p *Pulse) Last() time.Duration { return time.Duration(p.at.Load()) }

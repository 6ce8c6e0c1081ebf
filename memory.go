package xdpudt

import "github.com/xdpudt/xdpudt/internal/transport"

// Memory is one bound on the buffers of all the endpoints that have it as their
// Config.SharedMemory, those that the function Dial opens included. It is safe
// for concurrent use.
type Memory transport.Memory

func (m *Memory) inner() *transport.Memory { return (*transport.Memory)(m) }

// NewMemory returns a bound of so many bytes, which must be 1 MiB or more.
func NewMemory(limitBytes int64) *Memory { return (*Memory)(transport.NewMemory(limitBytes)) }

// UsedBytes returns what the buffers hold now.
func (m *Memory) UsedBytes() int64 { return m.inner().UsedBytes() }

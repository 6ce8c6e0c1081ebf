package xdpudt

import "github.com/xdpudt/xdpudt/internal/udt/buffer"

// Memory is one bound on the buffers of all the endpoints that have it as their
// Config.SharedMemory, those that the function Dial opens included. It is safe
// for concurrent use.
type Memory struct {
	limitBytes int64
	// Sending and receiving have half each, so that writers at both ends cannot
	// take what the other's reader needs.
	send, receive *buffer.Budget
}

// NewMemory returns a bound of so many bytes, which must be 1 MiB or more.
func NewMemory(limitBytes int64) *Memory {
	return &Memory{limitBytes, buffer.NewSendBudget(limitBytes / 2), buffer.NewReceiveBudget(limitBytes / 2)}
}

// UsedBytes returns what the buffers hold now.
func (m *Memory) UsedBytes() int64 { return m.send.UsedBytes() + m.receive.UsedBytes() }

// admit sets aside what a connection is promised, until dismiss.
func (m *Memory) admit(messages bool) bool {
	if !m.send.Admit(messages) {
		return false
	}
	if !m.receive.Admit(messages) {
		m.send.Dismiss()
		return false
	}
	return true
}

func (m *Memory) dismiss() {
	m.send.Dismiss()
	m.receive.Dismiss()
}

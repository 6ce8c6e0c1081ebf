package transport

import "github.com/xdpudt/xdpudt/internal/udt/buffer"

// Memory is one bound on the buffers of many connections.
type Memory struct {
	limitBytes int64
	// Sending and receiving have half each, so that writers at both ends cannot
	// take what the other's reader needs.
	send, receive *buffer.Budget
}

// NewMemory returns a bound of so many bytes.
func NewMemory(limitBytes int64) *Memory {
	return &Memory{limitBytes, buffer.NewSendBudget(limitBytes / 2), buffer.NewReceiveBudget(limitBytes / 2)}
}

// LimitBytes returns the bound.
func (m *Memory) LimitBytes() int64 { return m.limitBytes }

// UsedBytes returns what the buffers hold now.
func (m *Memory) UsedBytes() int64 { return m.send.UsedBytes() + m.receive.UsedBytes() }

// admit sets aside a connection's minimum, until dismiss.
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

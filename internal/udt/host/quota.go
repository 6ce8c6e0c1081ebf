// Package host holds the policy by which connections share a host: its loop,
// its receive buffer, and the receive buffer of a peer. It touches no socket,
// goroutine or clock, so the live loops and the simulator run the same code.
package host

import "time"

// Quota is all that a host tells a connection, with each call of Transmit.
// The zero Quota suits a host that has one connection and never falls behind.
type Quota struct {
	// MinBurstPackets is the shortest burst that is worth a call, from Senders.
	// MaxBurstPackets, unless zero, shortens this burst so that others get the link.
	MinBurstPackets, MaxBurstPackets int
	// ReceiveBytes is the flow-control credit to offer the peer, from Sources.
	// Zero keeps the last value.
	ReceiveBytes int
	// ReadAt is the time up to which arrivals have been read. Zero means now.
	// No timeout ends a connection while its answer may still wait in the link.
	ReadAt time.Duration
}

// Package capacity estimates a path's capacity from the arrival times of
// packets, and detects the interrupt coalescing that distorts those times.
package capacity

import "time"

// Arrival is one data packet at the receiver.
type Arrival struct {
	// Number counts the sender's packets without wrapping. Number%16 is the
	// UDT sequence number's, so 16n and 16n+1 are a probe pair.
	Number uint64
	// Sent is the sender's timestamp, in whole microseconds on its own clock.
	// An xdpudt sender gives one value to all packets that leave back to back.
	Sent time.Duration
	// At is the arrival time. One estimator must only ever see one clock.
	At time.Duration
	// Bytes is the size of the IP packet.
	Bytes int
}

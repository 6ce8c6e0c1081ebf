package engine

import "time"

const (
	// FlightLifetime is how long a Flight says something of the path.
	FlightLifetime = 10 * time.Second
	// mostFlightBytes bounds the harm if the path has changed all the same.
	mostFlightBytes = 1 << 20
)

// Flight lets a connection to a host nearby start where the last one got to.
type Flight struct {
	// Bytes were in flight at once, with no loss and no queue.
	Bytes int
	At    time.Duration
}

// Flight returns what this connection has shown. It reports false if it sent too little to show anything.
func (c *Conn) Flight() (f Flight, shown bool) {
	t := &c.traffic
	if _, near := c.nearTrip(); !near || t.PacketsResent > 0 {
		return Flight{}, t.PacketsSent > 0
	}
	f = Flight{int(min(c.claim.peakBytes, int64(t.BytesAcked), mostFlightBytes)), c.recovery.progressAt}
	return f, f.Bytes > chatPackets*c.sender.payloadBytes
}

func (c *Conn) knownFlightBytes(now time.Duration) int {
	if _, near := c.nearTrip(); !near || now-c.cfg.Flight.At > FlightLifetime {
		return 0
	}
	return c.cfg.Flight.Bytes
}

package cc

const (
	// udtWindow is UDT's first window and the slack in every later one.
	udtWindow = 16
	// minRate, in packets per second, keeps a rate-based sender probing.
	minRate = 1
)

// udtSlowStart finds a first rate as UDT does. The window grows, unpaced, by
// what is acknowledged, until a loss or until it exceeds the peer's buffer.
type udtSlowStart struct {
	window, limit float64
}

func newUDTSlowStart(p Path) udtSlowStart {
	return udtSlowStart{window: udtWindow, limit: float64(p.PeerWindow)}
}

// update returns the rate to go on with, or zero while slow start lasts.
func (s *udtSlowStart) update(f *Feedback) float64 {
	s.window = udtWindow + float64(f.Acked)
	if f.Lost == 0 && !f.Timeout && s.window <= s.limit {
		return 0
	}
	if f.ArrivalRate > 0 {
		return max(f.ArrivalRate, minRate)
	}
	return max(s.window/(f.RTT+SYN).Seconds(), minRate)
}

func (s *udtSlowStart) decision() Decision { return Decision{Unacked: s.window} }

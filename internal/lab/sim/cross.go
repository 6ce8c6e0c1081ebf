package sim

import (
	"math/rand/v2"
	"time"
)

// source sends cross traffic.
type source struct {
	Cross
	random    *rand.Rand
	timer     timer
	enter     func(*packet)
	packet    packet
	sentNanos float64 // time spent sending, pauses left out
	dropped   int64
}

func (n *network) addSource(c Cross, random *rand.Rand) {
	s := &source{Cross: c, random: random, packet: packet{pathBytes: uint16(c.PacketBytes)}}
	s.enter = n.route(c.Route, 0, func(*packet) {}, &s.dropped)
	s.timer = newTimer(func() time.Duration {
		s.enter(&s.packet)
		return s.next()
	})
	n.advance(&s.timer, s.next())
}

func (s *source) next() time.Duration {
	gap := float64(s.PacketBytes) * nsPerByte(s.BitsPerSecond)
	if s.Poisson {
		gap *= s.random.ExpFloat64()
	}
	s.sentNanos += gap
	at := float64(s.Start) + s.sentNanos
	if s.On > 0 {
		at += float64(time.Duration(s.sentNanos)/s.On) * float64(s.Off)
	}
	if at >= float64(s.Stop) {
		return never
	}
	return time.Duration(at)
}

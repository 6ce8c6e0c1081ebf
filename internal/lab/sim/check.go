package sim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// Limits that keep a scenario within memory and arithmetic.
const (
	MaxFlows    = 2000
	MaxDuration = 24 * time.Hour
	maxSamples  = 4 << 20
	maxRTT      = 30 * time.Second
)

// withDefaults returns a copy of s with its zero values filled in.
func (s Scenario) withDefaults() Scenario {
	s.Interval = cmp.Or(s.Interval, min(100*time.Millisecond, s.Duration))
	s.Flows, s.Cross = slices.Clone(s.Flows), slices.Clone(s.Cross)
	for i := range s.Flows {
		f := &s.Flows[i]
		if f.Controller == nil {
			f.Controller = cc.Default
		}
		if f.Route == nil {
			f.Route = []int{0}
		}
		f.Stop = cmp.Or(f.Stop, s.Duration)
		f.PacketBytes = cmp.Or(f.PacketBytes, DefaultPacketBytes)
		f.BufferPackets = cmp.Or(f.BufferPackets, engine.MaxWindow)
	}
	for i := range s.Cross {
		c := &s.Cross[i]
		if c.Route == nil {
			c.Route = []int{0}
		}
		c.Stop = cmp.Or(c.Stop, s.Duration)
		c.PacketBytes = cmp.Or(c.PacketBytes, DefaultPacketBytes)
	}
	return s
}

// Check reports why Run would refuse s.
func (s Scenario) Check() error {
	s = s.withDefaults()
	switch {
	case s.Duration <= 0 || s.Duration > MaxDuration:
		return fmt.Errorf("the duration must be above zero and at most %v", MaxDuration)
	case len(s.Flows) > MaxFlows:
		return fmt.Errorf("%d flows are more than the limit of %d", len(s.Flows), MaxFlows)
	case s.Interval <= 0 || s.Interval > s.Duration:
		return errors.New("the sampling interval must be above zero and at most the duration")
	case float64(s.Duration/s.Interval)*float64(len(s.Flows)+len(s.Links)) > maxSamples:
		return fmt.Errorf("there would be over %d samples: lengthen the sampling interval", maxSamples)
	}
	for i, l := range s.Links {
		if err := l.Check(); err != nil {
			return fmt.Errorf("link %d: %w", i, err)
		}
	}
	for i, f := range s.Flows {
		if err := s.checkFlow(f); err != nil {
			return fmt.Errorf("flow %d: %w", i+1, err)
		}
	}
	for _, c := range s.Cross {
		if err := s.checkCross(c); err != nil {
			return fmt.Errorf("cross traffic: %w", err)
		}
	}
	return nil
}

func (s Scenario) checkRoute(route []int) error {
	if len(route) == 0 || slices.Min(route) < 0 || slices.Max(route) >= len(s.Links) {
		return fmt.Errorf("the route must name some of the %d links", len(s.Links))
	}
	return nil
}

func (s Scenario) delayOf(route []int) (sum time.Duration) {
	for _, i := range route {
		sum += s.Links[i].Delay
	}
	return sum
}

func (s Scenario) checkFlow(f Flow) error {
	both := slices.Concat(f.Route, f.Return)
	if err := cmp.Or(s.checkRoute(f.Route), s.checkRoute(both), f.From.check(), f.To.check()); err != nil {
		return err
	}
	switch c := f.Coalescing; {
	case f.RTT != 0 && f.RTT < s.delayOf(both) || f.RTT > maxRTT:
		return fmt.Errorf("the RTT must be from its links' delay, %v, to %v", s.delayOf(both), maxRTT)
	case f.Start < 0 || f.Start >= min(f.Stop, s.Duration):
		return fmt.Errorf("it starts at %v, which is not between zero and its end at %v", f.Start, min(f.Stop, s.Duration))
	case f.PacketBytes < engine.MinMSS || f.PacketBytes > engine.MaxMSS:
		return fmt.Errorf("packets must have %d to %d bytes", engine.MinMSS, engine.MaxMSS)
	case f.BufferPackets < 32 || f.BufferPackets > engine.MaxWindow:
		return fmt.Errorf("the buffer must hold 32 to %d packets", engine.MaxWindow)
	case !netpath.ValidRate(cmp.Or(f.NICBitsPerSecond, netpath.MinRate)) || !netpath.ValidRate(cmp.Or(f.MaxBitsPerSecond, netpath.MinRate)):
		return netpath.ErrRate
	case min(f.Jitter, c.Hold, c.PerPacket) < 0 || max(f.Jitter, c.Hold, c.PerPacket) > time.Second:
		return errors.New("jitter and coalescing times must be from 0 to 1s")
	case f.Clock < 0 || f.Clock > MaxDuration:
		return fmt.Errorf("a clock must be ahead by 0 to %v", MaxDuration)
	case f.Clock != 0 && f.From != nil:
		return errors.New("the flows of one Host share its clock, so leave Clock zero")
	case f.Packets < 0 || c.Frames < 0:
		return errors.New("a count of packets cannot be negative")
	}
	return nil
}

func (h *Host) check() error {
	switch {
	case h == nil:
	case min(h.Cycle, h.Poll) < 0 || h.Cycle > MaxDuration || h.Cycle > 0 && (h.Running <= 0 || h.Running > h.Cycle):
		return fmt.Errorf("a host must run for a part of its cycle, which is at most %v", MaxDuration)
	case h.BufferBytes != 0 && h.BufferBytes < engine.MaxMSS:
		return fmt.Errorf("a host's buffer must hold at least %d bytes", engine.MaxMSS)
	}
	return nil
}

func (s Scenario) checkCross(c Cross) error {
	switch {
	case !netpath.ValidRate(c.BitsPerSecond):
		return netpath.ErrRate
	case c.PacketBytes < headerBytes || c.PacketBytes > engine.MaxMSS:
		return fmt.Errorf("packets must have %d to %d bytes", headerBytes, engine.MaxMSS)
	case min(c.Start, c.Stop, c.On, c.Off) < 0 || max(c.Start, c.On, c.Off) > MaxDuration:
		return fmt.Errorf("times must be from 0 to %v", MaxDuration)
	}
	return s.checkRoute(c.Route)
}

package netlab

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// Wire is an emulated path that carries real frames. Its methods are safe for
// concurrent use.
type Wire struct {
	mu    sync.Mutex // held by the loop for each pass
	cfg   WireConfig
	lanes [2]*lane // lanes[i] carries what host i sends
	tap   func(frame []byte)
	// origin is when the first packet came, or zero.
	origin time.Duration

	overruns func(lane int) uint64 // the sockets' own drops
	stop     func() error
}

// NewEmulated joins hosts A and B, which share a subnet, by Lab.Wire.
//
// The wire runs on a thread of this process, and reads and writes frames by
// AF_XDP in the middle namespace. It turns the hosts' offloads off, so that
// what it carries is what a cable would.
func NewEmulated(cfg WireConfig) (*Lab, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	opt := Options{MTU: cfg.MTU}.withDefaults()
	frameBytes := opt.MTU + ethernetBytes
	return build(func(l *Lab) error {
		if err := l.addSegment(2, opt); err != nil {
			return err
		}
		if err := errors.Join(l.A.SetOffloads(false), l.B.SetOffloads(false)); err != nil {
			return err
		}
		w := &Wire{cfg: cfg, lanes: [2]*lane{newLane(cfg, 0, frameBytes), newLane(cfg, 1, frameBytes)}}
		if err := w.start(l.Ports, frameBytes); err != nil {
			return fmt.Errorf("start the emulated wire: %w", err)
		}
		l.Wire = w
		return nil
	})
}

// Update changes the path for the packets that enter it from now on.
func (w *Wire) Update(change func(*WireConfig)) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	cfg := w.cfg
	change(&cfg)
	if err := cfg.Check(); err != nil {
		return err
	}
	w.cfg = cfg
	for way, l := range w.lanes {
		l.configure(cfg, way)
	}
	return nil
}

// Stats returns the totals so far.
func (w *Wire) Stats() WireStats {
	w.mu.Lock()
	s := WireStats{Forward: w.lanes[0].stats, Reverse: w.lanes[1].stats}
	w.mu.Unlock()
	s.Forward.Overruns += w.overruns(0)
	s.Reverse.Overruns += w.overruns(1)
	return s
}

// Tap shows f each Ethernet frame as it is delivered, in both directions. f
// runs on the wire's thread: it must be quick, keep nothing, and call no method
// of the wire. It replaces the previous tap, and nil removes that.
func (w *Wire) Tap(f func(frame []byte)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tap = f
}

// Capture taps the wire into a pcap file, until stop is called.
func (w *Wire) Capture(to io.Writer) (stop func() error) {
	const snapBytes = 1 << 16
	buffered := bufio.NewWriterSize(to, 1<<20)
	file := pcapgo.NewWriterNanos(buffered)
	err := file.WriteFileHeader(snapBytes, layers.LinkTypeEthernet)
	w.Tap(func(frame []byte) {
		if err == nil {
			err = file.WritePacket(gopacket.CaptureInfo{Timestamp: time.Now(), CaptureLength: len(frame), Length: len(frame)}, frame)
		}
	})
	return func() error {
		w.Tap(nil)
		return errors.Join(err, buffered.Flush())
	}
}

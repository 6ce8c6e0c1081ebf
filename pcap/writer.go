// Package pcap records an endpoint's datagrams in a file that Wireshark and
// tcpdump read. They cannot capture what AF_XDP takes past the kernel.
//
// The endpoint supplies payloads and addresses only, so the IP and UDP headers
// in the file are made up: their TTL, ID, ECN field and checksums say nothing
// about the wire.
package pcap

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"sync"
	"time"
)

const (
	defaultBufferBytes = 16 << 20
	// minBufferBytes has room in each half for the largest datagram.
	minBufferBytes = 256 << 10
)

// Options sets up a Writer. A nil or zero Options keeps whole packets.
type Options struct {
	// SnapBytes cuts each UDP payload to this length; 64 keeps every UDT header,
	// handshake and ACK. Zero keeps it all.
	SnapBytes int
	// BufferBytes bounds the memory for packets not yet written. It is raised
	// to at least 256 KiB. Zero selects 16 MiB.
	BufferBytes int
}

// Stats counts the datagrams given to a Writer. Any others are still buffered.
type Stats struct {
	// Written were accepted by the output.
	Written uint64
	// Dropped found the buffer full or the Writer failed or closed, or were
	// too large for a UDP packet.
	Dropped uint64
}

// Writer is an xdpudt.Capturer that writes pcap with nanosecond stamps. It
// writes from a goroutine of its own, and if the output falls behind it drops
// packets from the capture instead of slowing the endpoint. Its methods are
// safe for concurrent use.
type Writer struct {
	snapBytes int
	done      chan struct{}

	mu      sync.Mutex
	changed sync.Cond
	pending []byte // whole records; never grows past its capacity
	records uint64 // in pending
	stats   Stats
	closed  bool
	err     error
}

// NewWriter writes the file header to out and returns a Writer, which must be closed.
func NewWriter(out io.Writer, opt *Options) (*Writer, error) {
	o := *cmp.Or(opt, &Options{})
	if o.SnapBytes < 0 || o.BufferBytes < 0 {
		return nil, fmt.Errorf("pcap: SnapBytes %d and BufferBytes %d must not be negative", o.SnapBytes, o.BufferBytes)
	}
	half := max(cmp.Or(o.BufferBytes, defaultBufferBytes), minBufferBytes) / 2
	w := &Writer{snapBytes: min(cmp.Or(o.SnapBytes, maxPayload6), maxPayload6), done: make(chan struct{})}
	if _, err := out.Write(fileHeader(w.snapBytes)); err != nil {
		return nil, fmt.Errorf("pcap: write the file header: %w", err)
	}
	w.changed.L, w.pending = &w.mu, make([]byte, 0, half)
	go w.run(out, make([]byte, 0, half))
	return w, nil
}

// Capture records one datagram. It never waits for the output.
func (w *Writer) Capture(at time.Time, from, to netip.AddrPort, data []byte) {
	kept := data[:min(len(data), w.snapBytes)]
	var space [maxRecordHeader]byte
	header, ok := appendRecordHeader(space[:0], at, from, to, data, len(kept))

	w.mu.Lock()
	defer w.mu.Unlock()
	if !ok || w.closed || w.err != nil || len(header)+len(kept) > cap(w.pending)-len(w.pending) {
		w.stats.Dropped++
		return
	}
	w.pending = append(append(w.pending, header...), kept...)
	if w.records++; w.records == 1 {
		w.changed.Signal()
	}
}

// run writes one buffer while Capture fills the other.
func (w *Writer) run(out io.Writer, spare []byte) {
	defer close(w.done)
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.err == nil && (w.records > 0 || !w.closed) {
		if w.records == 0 {
			w.changed.Wait()
			continue
		}
		full, records := w.pending, w.records
		w.pending, w.records, spare = spare[:0], 0, full
		w.mu.Unlock()
		_, err := out.Write(full)
		w.mu.Lock()
		if err != nil {
			w.err = fmt.Errorf("pcap: %w", err)
			w.stats.Dropped += records + w.records
		} else {
			w.stats.Written += records
		}
	}
	w.pending, w.records = nil, 0
}

// Stats returns the counts so far. Dropped above zero means that the capture
// has gaps that the connection did not have.
func (w *Writer) Stats() Stats {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.stats
}

// Close waits until all buffered packets are written, and returns the output's
// first error. It does not close the output.
func (w *Writer) Close() error {
	w.mu.Lock()
	w.closed = true
	w.changed.Signal()
	w.mu.Unlock()
	<-w.done
	return w.err
}

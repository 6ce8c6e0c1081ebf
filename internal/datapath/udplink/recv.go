package udplink

import (
	"net"
	"net/netip"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
)

const (
	// rxSlots is the most messages in one read. While GRO fills the slots, only
	// rxFullSlots are used, so that the data is still in cache when it is parsed.
	rxSlots     = 16
	rxFullSlots = 4
	// rxSlotBytes takes any datagram or GRO batch. The excess over 64 KiB keeps
	// the slots' first bytes out of each other's cache sets.
	rxSlotBytes = 1<<16 + 1600
	// maxReadErrors bounds the reads in one Recv that yield only an ICMP error.
	maxReadErrors = 64
)

// rxBatch is what one read fills.
type rxBatch struct {
	headers [rxSlots]message
	iovecs  [rxSlots]unix.Iovec
	names   [rxSlots]rawAddr
	control [rxSlots]controlBuffer
	data    *[rxSlots][rxSlotBytes]byte

	// Messages next to count have not been opened yet.
	next, count int
	// rest is what remains of the open message, to be cut into segmentBytes and
	// handed out with the addresses and stamps of template.
	rest         []byte
	segmentBytes int
	template     link.Packet
}

var rxPool = sync.Pool{New: func() any {
	b := &rxBatch{data: new([rxSlots][rxSlotBytes]byte)}
	for i := range b.headers {
		b.iovecs[i].Base = &b.data[i][0]
		b.iovecs[i].SetLen(rxSlotBytes)
		b.headers[i].point(&b.names[i], &b.iovecs[i], &b.control[i])
	}
	return b
}}

type receiver struct {
	batch *rxBatch // nil while idle
	clock stampClock
	// bulky is set if the last read averaged a quarter of a slot or more.
	bulky bool
	// emptied is set if the last read left nothing, which spares the next.
	emptied bool
}

// Recv implements link.Link. Datagrams that GRO joined share one stamp.
func (s *Socket) Recv(batch []link.Packet) (int, error) {
	if s.closed.Load() {
		return 0, net.ErrClosed
	}
	if len(batch) == 0 {
		return 0, nil
	}
	if s.rx.batch == nil {
		s.rx.batch = rxPool.Get().(*rxBatch)
	}
	b := s.rx.batch
	for {
		if n := s.unpack(b, batch); n > 0 {
			return n, nil
		}
		if err := s.read(b); b.count == 0 {
			s.rx.batch = nil
			rxPool.Put(b)
			return 0, err
		}
	}
}

// read refills b. It leaves b.count zero if nothing waits, or on an error.
func (s *Socket) read(b *rxBatch) error {
	if b.next, b.count = 0, 0; s.rx.emptied {
		s.rx.emptied = false
		return nil
	}
	headers := b.headers[:]
	if s.rx.bulky {
		headers = headers[:rxFullSlots]
	}
	for i := range headers {
		headers[i].Namelen = uint32(unsafe.Sizeof(rawAddr{}))
		headers[i].SetControllen(len(b.control[i].bytes()))
	}
	for range maxReadErrors {
		n, errno := s.receiveMessages(headers)
		switch {
		case errno == 0:
			b.count = n
			s.rx.bulky = totalBytes(headers[:n]) >= n*rxSlotBytes/4
			s.rx.emptied = n < len(headers)
			s.rx.clock.observe(s.rx.emptied)
			return nil
		case errno == unix.EAGAIN:
			s.rx.clock.drained = true
			return nil
		case isFinal(errno):
			return os.NewSyscallError("recvmsg", errno)
		}
		s.drainErrors()
	}
	return nil
}

func totalBytes(headers []message) (total int) {
	for i := range headers {
		total += int(headers[i].bytes)
	}
	return total
}

// unpack hands out datagrams that b already holds.
func (s *Socket) unpack(b *rxBatch, batch []link.Packet) (n int) {
	for n < len(batch) && (len(b.rest) > 0 || s.openNext(b)) {
		size := min(b.segmentBytes, len(b.rest))
		batch[n] = b.template
		batch[n].Data, b.rest = b.rest[:size:size], b.rest[size:]
		n++
	}
	return n
}

// openNext opens b's next whole message, if there is one.
func (s *Socket) openNext(b *rxBatch) bool {
	for b.next < b.count {
		i := b.next
		b.next++
		h := &b.headers[i]
		if h.Flags&(unix.MSG_TRUNC|unix.MSG_CTRUNC) != 0 {
			s.truncated.Add(1)
			continue
		}
		a := parseControl(b.control[i].bytes()[:h.Controllen])
		b.rest, b.segmentBytes = b.data[i][:h.bytes], a.segmentBytes
		if b.segmentBytes == 0 {
			b.segmentBytes = len(b.rest)
		}
		b.template = link.Packet{From: s.decode(&b.names[i]), To: s.addr, Stamp: s.rx.clock.convert(a.wallNanos), CE: a.ce}
		if a.to.IsValid() {
			b.template.To = netip.AddrPortFrom(s.zones.apply(a.to, a.ifindex), s.addr.Port())
		}
		return true
	}
	return false
}

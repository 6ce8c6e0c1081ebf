package udplink

import (
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
)

const (
	txMessages = 128
	txBytes    = 256 << 10
	// maxSegments is the limit of the first kernels with GSO.
	maxSegments = 64
	// maxRunBytes leaves room for headers under a device's 64 KiB GSO limit.
	maxRunBytes = 65000
	// maxUnsegmented is how many peers may refuse GSO before the socket gives it up.
	maxUnsegmented = 16
	// sendTries allows for errors that belong to earlier packets: the kernel
	// reports an ICMP message by failing whichever call comes next.
	sendTries = 4
)

// envelope is the destination and ancillary data of a message.
type envelope struct {
	name         rawAddr
	nameBytes    uint32
	controlBytes int
	control      controlBuffer
}

// run is consecutive datagrams of one flow that leave as one message. All but
// the last have segmentBytes.
type run struct {
	envelope
	local, remote netip.AddrPort
	class         uint8
	// start and end are offsets in the queue's data.
	start, end             int
	segments, segmentBytes int
	// full is set once nothing more may be appended.
	full bool
}

// txQueue holds runs first to count, which are not yet sent.
type txQueue struct {
	runs         [txMessages]run
	headers      [txMessages]message
	iovecs       [txMessages]unix.Iovec
	data         *[txBytes]byte
	first, count int
	used         int // bytes of data
	// splitting is set while the first run is being sent a datagram at a time.
	splitting bool
}

var txPool = sync.Pool{New: func() any {
	q := &txQueue{data: new([txBytes]byte)}
	for i := range q.headers {
		q.headers[i].point(&q.runs[i].name, &q.iovecs[i], &q.runs[i].control)
	}
	return q
}}

type sender struct {
	queue *txQueue // nil while empty
	// segmenting allows GSO, except towards the unsegmented peers.
	segmenting  bool
	unsegmented []netip.Addr
}

// Send implements link.Link.
func (s *Socket) Send(f *link.Flow, head, body []byte) bool {
	size := len(head) + len(body)
	if size > 0xffff {
		s.txDrops.Add(1)
		return true
	}
	if s.tx.queue == nil {
		s.tx.queue = txPool.Get().(*txQueue)
	}
	q := s.tx.queue
	if q.used+size >= txBytes {
		return false
	}
	if q.count == 0 || !q.runs[q.count-1].takes(f, s.classOf(f), size) {
		if q.count == txMessages {
			return false
		}
		if s.startRun(&q.runs[q.count], f, q.used, size) != nil {
			s.txDrops.Add(1)
			return true
		}
		q.count++
	}
	q.used += copy(q.data[q.used:], head)
	q.used += copy(q.data[q.used:], body)
	r := &q.runs[q.count-1]
	r.end = q.used
	r.segments++
	r.full = r.full || size < r.segmentBytes || r.segments == maxSegments
	return true
}

func (r *run) takes(f *link.Flow, class uint8, size int) bool {
	return !r.full && size > 0 && size <= r.segmentBytes && r.end-r.start+size <= maxRunBytes &&
		r.remote == f.Remote && r.local == f.Local && r.class == class
}

func (s *Socket) startRun(r *run, f *link.Flow, start, size int) error {
	r.local, r.remote, r.class = f.Local, f.Remote, s.classOf(f)
	r.start, r.segments, r.segmentBytes = start, 0, size
	r.full = f.Singly || !s.tx.segmenting || slices.Contains(s.tx.unsegmented, f.Remote.Addr())
	return s.address(&r.envelope, f.Local.Addr(), f.Remote, r.class)
}

func (s *Socket) address(e *envelope, from netip.Addr, to netip.AddrPort, class uint8) (err error) {
	from, to = from.Unmap(), unmap(to)
	if e.nameBytes, err = s.encode(&e.name, to); err != nil {
		return err
	}
	control := e.control.bytes()[:0]
	if !s.wildcard() {
		from = s.addr.Addr()
	}
	if (s.wildcard() || replacesSender) && from.IsValid() && !from.IsUnspecified() {
		if from.Is4() != to.Addr().Is4() {
			return unix.EAFNOSUPPORT
		}
		if control, err = s.appendSource(control, from); err != nil {
			return err
		}
	}
	if class != s.class {
		control = s.appendClass(control, to.Addr(), class)
	}
	e.controlBytes = len(control)
	return nil
}

// load makes m carry data, cut into segmentBytes if it is longer than that.
func (e *envelope) load(m *message, data []byte, segmentBytes int) {
	control := e.control.bytes()[:e.controlBytes]
	if len(data) > segmentBytes {
		var size []byte
		control, size = appendControl(control, unix.IPPROTO_UDP, udpSegment, 2)
		binary.NativeEndian.PutUint16(size, uint16(segmentBytes))
	}
	m.Namelen, m.Control, m.Iov.Base = e.nameBytes, nil, nil
	if len(control) > 0 {
		m.Control = &control[0] // BSD refuses a pointer to nothing
	}
	if len(data) > 0 {
		m.Iov.Base = &data[0]
	}
	m.SetControllen(len(control))
	m.Iov.SetLen(len(data))
}

// Flush implements link.Link.
func (s *Socket) Flush() (pending bool, err error) {
	if s.closed.Load() {
		return false, net.ErrClosed
	}
	q := s.tx.queue
	if q == nil {
		return false, nil
	}
	for q.first < q.count {
		step := s.flushRuns
		if q.splitting {
			step = s.flushSegment
		}
		if errno := step(q); errno == unix.EAGAIN {
			return true, nil
		} else if isFinal(errno) {
			return false, os.NewSyscallError("sendmsg", errno)
		}
	}
	q.first, q.count, q.used = 0, 0, 0
	s.tx.queue = nil
	txPool.Put(q)
	return false, nil
}

// flushRuns offers the kernel every run, and deals with the first if it is refused.
func (s *Socket) flushRuns(q *txQueue) unix.Errno {
	for i := q.first; i < q.count; i++ {
		r := &q.runs[i]
		r.load(&q.headers[i], q.data[r.start:r.end], r.segmentBytes)
	}
	sent, errno := s.transmit(q.headers[q.first:q.count])
	q.first += sent
	if errno == 0 || errno == unix.EAGAIN {
		return errno
	}
	r := &q.runs[q.first]
	if r.segments > 1 && (errno == unix.EIO || errno == unix.EINVAL || errno == unix.EMSGSIZE) {
		// Either the route cannot do GSO or the datagrams exceed its MTU, which
		// the last and shorter one may not.
		q.splitting, r.full = true, true
		return errno
	}
	s.txDrops.Add(uint64(r.segments))
	q.first++
	return errno
}

// flushSegment sends the next datagram of a run that was refused as a whole.
func (s *Socket) flushSegment(q *txQueue) unix.Errno {
	r := &q.runs[q.first]
	size := min(r.segmentBytes, r.end-r.start)
	r.load(&q.headers[q.first], q.data[r.start:][:size], size)
	_, errno := s.transmit(q.headers[q.first:][:1])
	switch {
	case errno == unix.EAGAIN:
		return errno
	case errno != 0:
		s.txDrops.Add(1)
	case size == r.segmentBytes:
		s.tx.stopSegmenting(r.remote.Addr()) // the size was not the trouble
	}
	if r.start += size; r.start == r.end {
		q.splitting = false
		q.first++
	}
	return errno
}

func (t *sender) stopSegmenting(peer netip.Addr) {
	switch {
	case slices.Contains(t.unsegmented, peer):
	case len(t.unsegmented) == maxUnsegmented:
		t.segmenting, t.unsegmented = false, nil
	case t.segmenting:
		t.unsegmented = append(t.unsegmented, peer)
	}
}

// transmit returns how many messages left, or the error of the first.
func (s *Socket) transmit(m []message) (sent int, errno unix.Errno) {
	for range sendTries {
		if sent, errno = s.sendMessages(m); sent == len(m) || errno == unix.EAGAIN {
			break
		}
		// A short count hides an error too. ENOBUFS comes from a queue that may
		// have taken part of a run, so that is not sent again.
		s.drainErrors()
		if sent > 0 || errno == unix.ENOBUFS {
			break
		}
	}
	s.noteFull(errno == unix.EAGAIN)
	return sent, errno
}

// SendNow sends one datagram ahead of the queue. An invalid or unspecified from
// leaves the source to the kernel. It is safe from any goroutine, even during Close.
func (s *Socket) SendNow(from netip.Addr, to netip.AddrPort, data []byte) error {
	s.life.RLock()
	defer s.life.RUnlock()
	if s.closed.Load() {
		return net.ErrClosed
	}
	one := singlePool.Get().(*single)
	defer singlePool.Put(one)
	if err := s.address(&one.envelope, from, to, s.class); err != nil {
		return os.NewSyscallError("sendmsg", err)
	}
	one.load(&one.header[0], data, len(data))
	_, errno := s.transmit(one.header[:])
	one.iovec.Base = nil
	if errno != 0 {
		s.txDrops.Add(1)
		return os.NewSyscallError("sendmsg", errno)
	}
	return nil
}

// single is a message for SendNow.
type single struct {
	envelope
	header [1]message
	iovec  unix.Iovec
}

var singlePool = sync.Pool{New: func() any {
	one := new(single)
	one.header[0].point(&one.name, &one.iovec, &one.control)
	return one
}}

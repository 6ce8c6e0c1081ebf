package transport

import (
	"net/netip"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/frame"
	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/datapath/prefetch"
)

// The receive ring of an AF_XDP socket has as many frames, as far apart.
const standInFrames, standInFrameBytes = 8192, 2048

// wireRing is one direction of a cable, in memory that two processes share. A
// frame is read where it was built, so nothing is copied in between.
type wireRing struct {
	frames [standInFrames][standInFrameBytes]byte
	slots  [standInFrames]struct{ bytes, stamp int64 }

	produced atomic.Uint32
	_        [124]byte // keeps the two ends' words in cache lines of their own
	consumed atomic.Uint32
	_        [124]byte
	// listening asks for an interrupt, as the receiver has found the ring empty.
	listening atomic.Bool
}

// standIn takes the place of a zero-copy NIC, its driver and the XDP program.
// Like an AF_XDP queue it builds and checks every header and checksum, and prefetches frames.
type standIn struct {
	out, in          *wireRing
	bell, peersBell  uintptr // eventfds
	written, flushed uint32
	read             uint32
	local, remote    netip.AddrPort
	template         frame.Template
	parser           frame.Parser
}

func newStandIn(memory, bell, peersBell uintptr, side int, local, remote netip.AddrPort) (*standIn, error) {
	shared, err := unix.Mmap(int(memory), 0, int(unsafe.Sizeof([2]wireRing{})), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return nil, err
	}
	rings, onWire := (*[2]wireRing)(unsafe.Pointer(&shared[0])), netip.MustParseAddrPort("198.18.0.1:9000")
	rings[1-side].listening.Store(true)
	return &standIn{
		out: &rings[side], in: &rings[1-side], bell: bell, peersBell: peersBell, local: local, remote: remote,
		template: frame.NewTemplate([6]byte{}, [6]byte{}, onWire, onWire, false),
	}, nil
}

func (s *standIn) FD() int               { return int(s.bell) }
func (*standIn) RoomBytes() int          { return standInFrames * 3 / 4 * 1500 }
func (*standIn) Counters() link.Counters { return link.Counters{} }

func (s *standIn) Send(_ *link.Flow, head, body []byte) bool {
	if s.written == s.flushed && s.written-s.out.consumed.Load() > standInFrames/8*7 || s.written-s.flushed == standInFrames/8 {
		return false
	}
	i := s.written % standInFrames
	s.out.slots[i].bytes = int64(s.template.Build(s.out.frames[i][:], head, body))
	prefetch.ForWrite(s.out.frames[(i+prefetch.Frames)%standInFrames][:s.out.slots[i].bytes])
	s.written++
	return true
}

// Flush makes a system call, as waking a driver does.
func (s *standIn) Flush() (pending bool, err error) {
	for now := mono.Now(); s.flushed != s.written; s.flushed++ {
		s.out.slots[s.flushed%standInFrames].stamp = int64(now)
	}
	if s.out.produced.Store(s.written); s.out.listening.Swap(false) {
		one := uint64(1)
		_, _, _ = unix.RawSyscall(unix.SYS_WRITE, s.peersBell, uintptr(unsafe.Pointer(&one)), 8)
	} else {
		unix.RawSyscallNoError(unix.SYS_GETPPID, 0, 0, 0)
	}
	return false, nil
}

func (s *standIn) Recv(batch []link.Packet) (n int, err error) {
	s.in.consumed.Store(s.read)
	if s.in.produced.Load() == s.read {
		s.in.listening.Store(true)
	}
	for end := s.in.produced.Load(); s.read != end && n < len(batch); s.read++ {
		i, p := s.read%standInFrames, &batch[n]
		if s.parser.Parse(s.in.frames[i][frame.EthernetBytes:s.in.slots[i].bytes], p) == frame.Good {
			p.From, p.To, p.Stamp, p.Hardware = s.remote, s.local, time.Duration(s.in.slots[i].stamp), 0
			n++
		}
	}
	return n, nil
}

//go:build linux

package main

import (
	"errors"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/afxdp"
	"github.com/xdpudt/xdpudt/bpf"
	"github.com/xdpudt/xdpudt/internal/datapath/frame"
)

// The two contenders of this file have no protocol: they are the ceilings of
// xdpudt's links. Each full packet that arrives counts as the payload that UDT
// would have carried in it.
const (
	ipUDPBytes, udtBytes = 28, 16
	// The GSO contender runs at MTU 1500.
	datagramBytes = 1500 - ipUDPBytes
	payloadBytes  = datagramBytes - udtBytes
	// batchFrames is the batch of xdpudt's own loop.
	batchFrames = 64
	// txFrames is fewer than a veth ring holds, so a full ring pushes back.
	txFrames = 224
)

// rawStream blasts through xdpudt's own XDP program and AF_XDP socket, in the
// same mode. It computes no checksum, and as a rule touches no payload, at either end.
type rawStream struct {
	program *bpf.Program // kept, since it detaches when collected
	socket  *afxdp.Socket
	mtu     int
	headers []byte
	frames  [batchFrames][]byte
	// copies has each payload pass once between the caller's block and the frame.
	copies bool
}

func (o order) connectRaw() (stream, error) {
	dev, err := net.InterfaceByName(o.Dev)
	if err != nil {
		return stream{}, err
	}
	s := &rawStream{mtu: dev.MTU, copies: o.RawCopies}
	cfg := afxdp.Config{Ifindex: dev.Index, Mode: afxdp.Copy, TxFrames: txFrames, FrameBytes: frame.EthernetBytes + s.mtu}
	jumbo := cfg.FrameBytes > afxdp.MaxSingleBufferBytes
	if s.program, err = bpf.Load(bpf.Options{Ifindex: dev.Index, Queues: 1, MultiBuffer: jumbo}); err != nil {
		return stream{}, err
	}
	if err := s.program.Attach(); err != nil {
		return stream{}, err
	}
	if s.socket, err = afxdp.Open(cfg); err != nil {
		return stream{}, err
	}
	local := netip.AddrPortFrom(o.Local.Addr(), firstPort)
	err = errors.Join(s.program.SetDevice([6]byte(dev.HardwareAddr), s.mtu), s.program.SetSocket(0, s.socket.FD()), s.program.AddPort(local))
	if o.DatagramBytes > 0 {
		s.mtu = ipUDPBytes + o.DatagramBytes
	}
	if o.dials() {
		// Frame memory starts as zeros, so these headers fit every frame.
		template := frame.NewTemplate([6]byte(dev.HardwareAddr), [6]byte(o.PeerMAC), local, o.Remote, false)
		s.headers = make([]byte, cfg.FrameBytes)
		template.Build(s.headers, nil, make([]byte, s.mtu-ipUDPBytes))
		s.headers = s.headers[:template.HeaderBytes()]
	} else if err == nil {
		ready()
	}
	return stream{ReadWriter: s}, err
}

// place returns the part of a block that goes with frame i of a batch.
func (s *rawStream) place(block []byte, i int) []byte {
	size := s.mtu - ipUDPBytes
	return block[i%(len(block)/size)*size:][:size]
}

// Write sends one batch, however long p is.
func (s *rawStream) Write(p []byte) (int, error) {
	for i := range batchFrames {
		slot := s.socket.Reserve()
		if slot == nil {
			break
		}
		if copy(slot, s.headers); s.copies {
			copy(slot[len(s.headers):], s.place(p, i))
		}
		s.socket.Commit(frame.EthernetBytes + s.mtu)
	}
	_, err := s.socket.Flush()
	return len(p), err
}

// Read counts one batch. It naps rather than polls, which spares the sender the
// cost of waking it.
func (s *rawStream) Read(p []byte) (int, error) {
	for {
		if n := s.socket.Receive(s.frames[:]); n > 0 {
			for i := 0; i < n && s.copies; i++ {
				copy(s.place(p, i), s.frames[i])
			}
			return n * (s.mtu - ipUDPBytes - udtBytes), nil
		}
		_ = unix.Nanosleep(&unix.Timespec{Nsec: 100e3}, nil) // an early return is harmless
	}
}

// gsoStream is a UDP socket that sends and receives 64 KiB at a call.
type gsoStream struct{ conn *net.UDPConn }

func (o order) connectGSO() (stream, error) {
	conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(o.Local))
	if err != nil {
		return stream{}, err
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return stream{}, err
	}
	err = control(raw, func(fd int) error {
		if o.dials() {
			return errors.Join(
				unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, datagramBytes),
				unix.Connect(fd, &unix.SockaddrInet4{Addr: o.Remote.Addr().As4(), Port: int(o.Remote.Port())}))
		}
		defer ready()
		return errors.Join(
			unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_GRO, 1),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, windowBytes))
	})
	return stream{ReadWriter: gsoStream{conn}}, err
}

// Write sends as much of p as one call can.
func (s gsoStream) Write(p []byte) (int, error) {
	const segments = (1<<16 - ipUDPBytes) / datagramBytes
	return s.conn.Write(p[:segments*datagramBytes])
}

func (s gsoStream) Read(p []byte) (int, error) {
	n, err := s.conn.Read(p)
	return n / datagramBytes * payloadBytes, err
}

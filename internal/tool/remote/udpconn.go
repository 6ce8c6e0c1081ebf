package remote

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/datapath/udplink"
	"github.com/xdpudt/xdpudt/internal/tool/multipath"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

const (
	// overflowCheckBytes are read between two looks at the socket's drops.
	overflowCheckBytes = 4 << 20
	// overflowLoss is the share of lost packets that costs more than a small window does.
	overflowLoss = 0.01
	// maxLANRTT lets the window of a stock socket carry 2 Gbit/s.
	maxLANRTT = time.Millisecond
	// socketPayloadShare is a full packet's data, of what Linux charges the socket for it.
	socketPayloadShare = 1448.0 / 2304
)

// udpConn is a multipath.UDPConn.
type udpConn struct {
	*secure.Conn
	// uncheckedBytes belongs to the reader.
	uncheckedBytes int
}

func (c *udpConn) Abort() { _ = c.Raw.Abort() }

func (c *udpConn) Progress() multipath.Progress {
	s := c.Raw.Stats()
	return multipath.Progress{
		Written: int64(s.BytesAcked) + s.SendQueueBytes, Acked: int64(s.BytesAcked), Lost: int64(s.PacketsLost) * int64(s.PayloadBytes),
	}
}

// Read also keeps the window within a socket that overflows on a LAN, as one of
// 208 KiB does whenever our process has to wait for a CPU. The sender would take
// that loss for congestion. On a longer path so small a window would cost more.
func (c *udpConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.uncheckedBytes += n
	if c.uncheckedBytes >= overflowCheckBytes {
		c.uncheckedBytes = 0
		if overflowsOnLAN(c.Raw.Stats()) {
			if bytes, err := socketBufferBytes(); err == nil {
				c.Raw.SetBufferBytes(int(socketPayloadShare * float64(bytes)))
			}
		}
	}
	return n, err
}

func overflowsOnLAN(s xdpudt.Stats) bool {
	lossy := float64(s.PacketsMissed) > overflowLoss*float64(s.PacketsReceived)
	return s.Path == xdpudt.PathUDP && s.MinRTT <= maxLANRTT && lossy && batchPackets*s.HostDrops.Receive > s.PacketsMissed
}

// socketBufferBytes returns the receive buffer that this host grants without privileges.
func socketBufferBytes() (int, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, udplink.ReceiveBufferBytes); err != nil {
		return 0, err
	}
	return unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
}

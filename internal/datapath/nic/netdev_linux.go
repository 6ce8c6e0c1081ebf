package nic

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// The numbers of linux/netdev.h.
const (
	cmdDevGet  = 1
	cmdNAPIGet = 11
	cmdNAPISet = 14

	attrIfindex = 1 // of a device and of a NAPI instance alike

	attrXDPFeatures      = 3
	attrZeroCopySegments = 4
	attrRxMetadata       = 5
	attrSocketFeatures   = 6

	attrNAPIID       = 2
	attrDeferIRQs    = 5
	attrFlushTimeout = 6

	xdpRedirect       = 1 << 1
	xdpZeroCopy       = 1 << 3
	xdpMultiBuffer    = 1 << 5
	metadataTimestamp = 1 << 0
	socketTxChecksum  = 1 << 1
)

// netdev speaks the generic netlink family of that name.
type netdev struct {
	family uint16
	mu     sync.Mutex // held for a request and its replies
	socket *nl.NetlinkSocket
}

// numbers holds the integer attributes of one reply.
type numbers map[uint16]uint64

// openNetdev returns nil, and no error, if the kernel lacks the family.
func openNetdev() (*netdev, error) {
	socket, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_GENERIC)
	if errors.Is(err, unix.EPROTONOSUPPORT) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	family, err := findFamily(socket, "netdev")
	if err == nil {
		return &netdev{family: family, socket: socket}, nil
	}
	if socket.Close(); errors.Is(err, unix.ENOENT) {
		return nil, nil
	}
	return nil, err
}

// findFamily returns a family's number. The library's own look-up sends a header
// of four bytes from a struct of two, and so reads whatever lies next in the heap.
func findFamily(socket *nl.NetlinkSocket, name string) (uint16, error) {
	controller := netdev{family: unix.GENL_ID_CTRL, socket: socket}
	reply, err := controller.get(unix.CTRL_CMD_GETFAMILY, nl.NewRtAttr(unix.CTRL_ATTR_FAMILY_NAME, nl.ZeroTerminated(name)))
	return uint16(reply[unix.CTRL_ATTR_FAMILY_ID]), err
}

func (n *netdev) close() { n.socket.Close() }

func (n *netdev) call(command uint8, flags int, attrs ...*nl.RtAttr) ([]numbers, error) {
	if n == nil {
		return nil, fmt.Errorf("the kernel is older than 6.3: %w", errors.ErrUnsupported)
	}
	req := nl.NewNetlinkRequest(int(n.family), flags)
	req.AddRawData([]byte{command, 1, 0, 0}) // struct genlmsghdr, version 1
	for _, a := range attrs {
		req.AddRawData(a.Serialize())
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if err := n.socket.Send(req); err != nil {
		return nil, err
	}
	return n.collect(req.Seq)
}

// get is a call that has one reply.
func (n *netdev) get(command uint8, key *nl.RtAttr) (numbers, error) {
	replies, err := n.call(command, unix.NLM_F_ACK, key)
	if err != nil {
		return nil, err
	}
	if len(replies) != 1 {
		return nil, unix.EBADMSG
	}
	return replies[0], nil
}

// collect reads replies up to the acknowledgement or the end of a dump. This
// family does not flag its dumps as multipart, so the library's own loop would
// stop after the first entry.
func (n *netdev) collect(seq uint32) (replies []numbers, err error) {
	for {
		messages, _, err := n.socket.Receive()
		if err != nil {
			return nil, err
		}
		for _, m := range messages {
			if m.Header.Seq != seq || len(m.Data) < nl.SizeofGenlmsg {
				continue
			}
			if m.Header.Type == unix.NLMSG_DONE || m.Header.Type == unix.NLMSG_ERROR {
				if code := int32(binary.NativeEndian.Uint32(m.Data)); code != 0 {
					return nil, unix.Errno(-code)
				}
				return replies, nil
			}
			reply, err := parseNumbers(m.Data[nl.SizeofGenlmsg:])
			if err != nil {
				return nil, err
			}
			replies = append(replies, reply)
		}
	}
}

func parseNumbers(b []byte) (numbers, error) {
	attrs, err := nl.ParseRouteAttr(b)
	values := make(numbers, len(attrs))
	for _, a := range attrs {
		switch len(a.Value) {
		case 2:
			values[a.Attr.Type] = uint64(binary.NativeEndian.Uint16(a.Value))
		case 4:
			values[a.Attr.Type] = uint64(binary.NativeEndian.Uint32(a.Value))
		case 8:
			values[a.Attr.Type] = binary.NativeEndian.Uint64(a.Value)
		}
	}
	return values, err
}

func attr32(kind int, v uint32) *nl.RtAttr { return nl.NewRtAttr(kind, nl.Uint32Attr(v)) }

// XDPFeatures returns what the driver declares. The error is
// errors.ErrUnsupported on a kernel too old to tell.
func (d *Device) XDPFeatures() (XDPFeatures, error) {
	r, err := d.netdev.get(cmdDevGet, attr32(attrIfindex, uint32(d.index)))
	if err != nil {
		return XDPFeatures{}, d.explain("read the XDP features", err)
	}
	return XDPFeatures{
		Native:              r[attrXDPFeatures]&xdpRedirect != 0,
		ZeroCopy:            r[attrXDPFeatures]&xdpZeroCopy != 0,
		MultiBuffer:         r[attrXDPFeatures]&xdpMultiBuffer != 0,
		ZeroCopyMultiBuffer: r[attrZeroCopySegments] > 1,
		RxTimestamp:         r[attrRxMetadata]&metadataTimestamp != 0,
		TxChecksum:          r[attrSocketFeatures]&socketTxChecksum != 0,
	}, nil
}

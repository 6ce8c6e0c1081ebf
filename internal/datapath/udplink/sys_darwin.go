package udplink

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	udpSegment  = -1 // no such control messages here
	udpGRO      = -1
	receivedTOS = unix.IP_RECVTOS
	// mappedUsesIPv4Options is whether IPv4 on a dual-stack socket obeys IP_TOS.
	mappedUsesIPv4Options = false
)

func datagramSocket(family int) (int, error) {
	syscall.ForkLock.RLock() // no child may start before the flag is set
	defer syscall.ForkLock.RUnlock()
	fd, err := unix.Socket(family, unix.SOCK_DGRAM, 0)
	if err != nil {
		return -1, err
	}
	unix.CloseOnExec(fd)
	if err := unix.SetNonblock(fd, true); err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

func (s *Socket) options() []option {
	const ip, ip6 = unix.IPPROTO_IP, unix.IPPROTO_IPV6
	all := []option{
		{"IP_DONTFRAG", ip, unix.IP_DONTFRAG, 1, true},
		{"IP_RECVTOS", ip, unix.IP_RECVTOS, 1, true},
		{"IPV6_DONTFRAG", ip6, unix.IPV6_DONTFRAG, 1, true},
		{"IPV6_RECVTCLASS", ip6, unix.IPV6_RECVTCLASS, 1, true},
	}
	switch {
	case s.wildcard() && s.is6():
		all = append(all, option{"IPV6_RECVPKTINFO", ip6, unix.IPV6_RECVPKTINFO, 1, false})
	case s.wildcard():
		all = append(all, option{"IP_RECVPKTINFO", ip, unix.IP_RECVPKTINFO, 1, false})
	}
	return all
}

// growBuffers halves each request until it is granted: too large a one fails.
func growBuffers(fd int) {
	for id, size := range map[int]int{unix.SO_RCVBUF: ReceiveBufferBytes, unix.SO_SNDBUF: SendBufferBytes} {
		for size > 1<<16 && unix.SetsockoptInt(fd, unix.SOL_SOCKET, id, size) != nil {
			size /= 2
		}
	}
}

func enableStamps(fd int) {
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMP, 1) // the link works without
}

func parseStamp(kind int32, data []byte) (wallNanos int64) {
	if kind != unix.SCM_TIMESTAMP || len(data) < 12 {
		return 0
	}
	return int64(binary.NativeEndian.Uint64(data))*1e9 + int64(binary.NativeEndian.Uint32(data[8:]))*1e3
}

// drainErrors has nothing to do: an unconnected socket gets no ICMP errors.
func (*Socket) drainErrors() {}

func isPortClosed(_, _ int32, _ []byte) bool { return false }

// receiveDrops has no answer: the kernel counts drops for the whole host only.
func receiveDrops(int) (drops uint32, ok bool) { return 0, false }

// disconnect connects to AF_UNSPEC, which reports an error even as it works.
func disconnect(fd int) {
	var none rawAddr
	_, _, _ = unix.Syscall(unix.SYS_CONNECT, uintptr(fd), uintptr(unsafe.Pointer(&none)), unsafe.Sizeof(none))
}

// routeMTU returns the MTU of the interface that has the source address.
func routeMTU(_ int, source netip.Addr) (int, error) {
	interfaces, err := net.Interfaces()
	if err != nil {
		return 0, err
	}
	for _, ifi := range interfaces {
		addrs, err := ifi.Addrs()
		if err != nil {
			continue // it has just gone
		}
		for _, a := range addrs {
			if prefix, ok := a.(*net.IPNet); ok && prefix.IP.Equal(source.AsSlice()) {
				return ifi.MTU, nil
			}
		}
	}
	return 0, fmt.Errorf("no interface has the address %s", source)
}

func interfaceIndex(_ int, name string) (uint32, error) {
	ifi, err := net.InterfaceByName(name)
	if err != nil {
		return 0, err
	}
	return uint32(ifi.Index), nil
}

func interfaceName(_ int, index uint32) (string, error) {
	ifi, err := net.InterfaceByIndex(int(index))
	if err != nil {
		return "", err
	}
	return ifi.Name, nil
}

// Here datagrams that wait for ARP are not charged to their socket.
const replacesSender = false

func (*Socket) noteFull(bool) {}

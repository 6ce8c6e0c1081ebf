package bpf

import (
	"errors"
	"fmt"
	"net/netip"
)

// Bits of a port's entry, as in steer.c.
const (
	portAnyIPv4 = 1 << iota
	portAnyIPv6
	portExact
)

const portsPerPage = len(steerPortPage{}.Bits)

// portUse counts the references to one port number.
type portUse struct{ anyIPv4, anyIPv6, exact int }

func (u portUse) bits() uint8 {
	var bits uint8
	if u.anyIPv4 > 0 {
		bits |= portAnyIPv4
	}
	if u.anyIPv6 > 0 {
		bits |= portAnyIPv6
	}
	if u.exact > 0 {
		bits |= portExact
	}
	return bits
}

// Parts of an address's tag, as in steer.c.
const (
	tagIPv4 = 4 << 16
	tagIPv6 = 6 << 16
	tagPeer = 1 << 24
)

// addressKey is steer.c's struct address, with the words as bytes.
type addressKey struct {
	Bytes [16]byte
	Tag   uint64
}

func keyOf(addr netip.Addr, tag uint64) addressKey {
	key := addressKey{Tag: tagIPv6 | tag}
	if addr.Is4() {
		key.Tag = tagIPv4 | tag
	}
	copy(key.Bytes[:], addr.AsSlice())
	return key
}

func plain(addr netip.Addr) netip.Addr { return addr.Unmap().WithZone("") }

// AddPort steers the packets for local. The address 0.0.0.0 or :: stands for
// the host addresses of that IP version. Calls are counted, and each is undone
// by one RemovePort.
func (p *Program) AddPort(local netip.AddrPort) error {
	if !local.IsValid() || local.Port() == 0 {
		return fmt.Errorf("steer %v: an address and a port other than 0 are needed", local)
	}
	if err := p.countPort(local, +1); err != nil {
		return errors.Join(fmt.Errorf("steer %v: %w", local, err), p.countPort(local, -1))
	}
	return nil
}

// RemovePort undoes one AddPort, and does nothing if there was none.
func (p *Program) RemovePort(local netip.AddrPort) error {
	if err := p.countPort(local, -1); err != nil {
		return fmt.Errorf("stop steering %v: %w", local, err)
	}
	return nil
}

func (p *Program) countPort(local netip.AddrPort, delta int) error {
	addr, port := plain(local.Addr()), local.Port()
	use := p.ports[port]
	switch addr {
	case netip.IPv4Unspecified():
		use.anyIPv4 = max(use.anyIPv4+delta, 0)
	case netip.IPv6Unspecified():
		use.anyIPv6 = max(use.anyIPv6+delta, 0)
	default:
		if counted, err := p.countKey(keyOf(addr, uint64(port)), delta); !counted {
			return err
		}
		use.exact += delta
	}
	if p.ports[port] = use; use == (portUse{}) {
		delete(p.ports, port)
	}
	return p.writePortPage(int(port) / portsPerPage)
}

// AddPeer makes a source known; see SetKnownPeersOnly. Calls are counted, and
// each is undone by one RemovePeer.
func (p *Program) AddPeer(peer netip.AddrPort) error {
	if _, err := p.countKey(keyOf(plain(peer.Addr()), tagPeer|uint64(peer.Port())), +1); err != nil {
		return fmt.Errorf("steer from %v: %w", peer, err)
	}
	return nil
}

// RemovePeer undoes one AddPeer, and does nothing if there was none.
func (p *Program) RemovePeer(peer netip.AddrPort) error {
	if _, err := p.countKey(keyOf(plain(peer.Addr()), tagPeer|uint64(peer.Port())), -1); err != nil {
		return fmt.Errorf("stop steering from %v: %w", peer, err)
	}
	return nil
}

// countKey changes the references to one entry, or reports that it left them alone.
func (p *Program) countKey(key addressKey, delta int) (counted bool, err error) {
	refs := p.refs[key] + delta
	switch {
	case refs < 0:
		return false, nil
	case refs == 0:
		if err = p.maps.Addresses.Delete(key); err == nil {
			delete(p.refs, key)
		}
	case refs == 1 && delta > 0:
		if err = p.maps.Addresses.Put(key, uint8(1)); err == nil {
			p.refs[key] = refs
		}
	default: // writing the entry again would allocate, and so could fail
		p.refs[key] = refs
	}
	return err == nil, err
}

func (p *Program) writePortPage(number int) error {
	var page steerPortPage
	for i := range page.Bits {
		page.Bits[i] = p.ports[uint16(number*portsPerPage+i)].bits()
	}
	return p.maps.Ports.Put(uint32(number), &page)
}

// SetHostAddresses replaces the addresses that a wildcard port stands for.
func (p *Program) SetHostAddresses(addrs []netip.Addr) error {
	wanted := make(map[netip.Addr]bool, len(addrs))
	for _, addr := range addrs {
		wanted[plain(addr)] = true
	}
	for addr := range p.hosts {
		if wanted[addr] {
			continue
		}
		if err := p.maps.Addresses.Delete(keyOf(addr, 0)); err != nil {
			return fmt.Errorf("remove host address %v: %w", addr, err)
		}
		delete(p.hosts, addr)
	}
	for addr := range wanted {
		if p.hosts[addr] {
			continue
		}
		if err := p.maps.Addresses.Put(keyOf(addr, 0), uint8(1)); err != nil {
			return fmt.Errorf("add host address %v: %w", addr, err)
		}
		p.hosts[addr] = true
	}
	return nil
}

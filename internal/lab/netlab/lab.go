// Package netlab builds small private networks out of Linux network namespaces
// and veth pairs, for tests, benchmarks and the demo.
//
// The namespaces have no names. They are held by descriptors alone, so the
// kernel removes them and their devices when the process ends, however it
// ends. The machine's own interfaces and settings are never touched.
package netlab

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
)

// maxHosts is how many hosts fit in one /24.
const maxHosts = 253

// Options describe every veth pair of a lab.
type Options struct {
	// MTU defaults to 1500.
	MTU int
	// Queues is the number of RX and of TX queues. It defaults to 1.
	Queues int
}

func (o Options) withDefaults() Options {
	return Options{MTU: cmp.Or(o.MTU, 1500), Queues: cmp.Or(o.Queues, 1)}
}

// Lab is a set of connected hosts. Their addresses work as soon as it is made.
type Lab struct {
	// Hosts lists the end hosts. A and B are the first two.
	Hosts []*Host
	A, B  *Host
	// Ports[i] is the middle namespace's end of the veth pair of Hosts[i], and
	// ToA and ToB are the first two. A pair has no middle, so they are nil.
	Ports    []*Host
	ToA, ToB *Host
	// Wire is nil unless the lab is from NewEmulated.
	Wire *Wire

	spaces []*namespace
}

// Available reports why this process cannot make a lab, or nil if it can.
func Available() error {
	l, err := NewPair(Options{})
	if err != nil {
		return err
	}
	return l.Close()
}

// NewPair joins hosts A and B by one veth pair.
func NewPair(opt Options) (*Lab, error) {
	return build(func(l *Lab) error {
		if err := l.addHosts(2, func(i int) (subnet, number byte) { return 0, byte(i + 1) }); err != nil {
			return err
		}
		return connect(l.A, l.B, opt.withDefaults())
	})
}

// NewRouted puts hosts A and B in different subnets, with a router between.
func NewRouted(opt Options) (*Lab, error) {
	return build(func(l *Lab) error {
		if err := l.addHosts(2, func(i int) (subnet, number byte) { return byte(i + 1), 1 }); err != nil {
			return err
		}
		if err := l.addMiddle(); err != nil {
			return err
		}
		for i, port := range l.Ports {
			port.IPv4, port.IPv6 = addresses(byte(i+1), 254)
			l.Hosts[i].gateway = port
		}
		if err := errors.Join(
			l.ToA.Sysctl("net.ipv4.ip_forward", "1"),
			l.ToA.Sysctl("net.ipv6.conf.all.forwarding", "1"),
		); err != nil {
			return err
		}
		return l.connectPorts(opt.withDefaults())
	})
}

// NewBridged joins n hosts of one subnet by a bridge.
func NewBridged(n int, opt Options) (*Lab, error) {
	if n < 2 || n > maxHosts {
		return nil, fmt.Errorf("a bridged lab has 2 to %d hosts, not %d", maxHosts, n)
	}
	return build(func(l *Lab) error {
		if err := l.addSegment(n, opt.withDefaults()); err != nil {
			return err
		}
		return bridge(l.Ports)
	})
}

// Close kills the processes started in the lab and lets go of its namespaces.
// A namespace lives on while a socket made in it is open.
func (l *Lab) Close() error {
	var errs []error
	if l.Wire != nil {
		errs = append(errs, l.Wire.stop())
	}
	for _, ns := range l.spaces {
		errs = append(errs, ns.close())
	}
	return errors.Join(errs...)
}

func build(steps func(*Lab) error) (*Lab, error) {
	l := new(Lab)
	if err := steps(l); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *Lab) addNamespace() (*namespace, error) {
	ns, err := newNamespace()
	if err != nil {
		return nil, err
	}
	l.spaces = append(l.spaces, ns)
	return ns, prepare(ns)
}

func (l *Lab) addHosts(n int, place func(i int) (subnet, number byte)) error {
	for i := range n {
		ns, err := l.addNamespace()
		if err != nil {
			return err
		}
		h := &Host{Dev: fmt.Sprintf("veth%d", i), ns: ns}
		h.IPv4, h.IPv6 = addresses(place(i))
		l.Hosts = append(l.Hosts, h)
	}
	l.A, l.B = l.Hosts[0], l.Hosts[1]
	return nil
}

func (l *Lab) addMiddle() error {
	ns, err := l.addNamespace()
	if err != nil {
		return err
	}
	for i := range l.Hosts {
		l.Ports = append(l.Ports, &Host{Dev: fmt.Sprintf("port%d", i), ns: ns})
	}
	l.ToA, l.ToB = l.Ports[0], l.Ports[1]
	return nil
}

// addSegment makes n hosts of one subnet, each plugged into a silent middle.
func (l *Lab) addSegment(n int, opt Options) error {
	if err := l.addHosts(n, func(i int) (subnet, number byte) { return 0, byte(i + 1) }); err != nil {
		return err
	}
	if err := l.addMiddle(); err != nil {
		return err
	}
	// Where this fails the middle sends a few multicast reports, which is harmless.
	_ = l.ToA.Sysctl("net.ipv6.conf.default.disable_ipv6", "1")
	return l.connectPorts(opt)
}

func (l *Lab) connectPorts(opt Options) error {
	for i, h := range l.Hosts {
		if err := connect(h, l.Ports[i], opt); err != nil {
			return err
		}
	}
	return nil
}

// addresses come from the benchmarking range of RFC 2544 and from fd00::/8.
func addresses(subnet, number byte) (v4, v6 netip.Addr) {
	return netip.AddrFrom4([4]byte{198, 18, subnet, number}),
		netip.AddrFrom16([16]byte{0: 0xfd, 3: 0x18, 7: subnet, 15: number})
}

// AddCable joins the namespaces of two hosts by one more veth pair, both ends of
// which have the given name, in a subnet of its own. It returns those ends.
func (l *Lab) AddCable(a, b *Host, name string, subnet byte) (atA, atB *Host, err error) {
	atA, atB = &Host{Dev: name, ns: a.ns}, &Host{Dev: name, ns: b.ns}
	atA.IPv4, atA.IPv6 = addresses(subnet, 1)
	atB.IPv4, atB.IPv6 = addresses(subnet, 2)
	return atA, atB, connect(atA, atB, Options{}.withDefaults())
}

package bpf

import (
	"errors"
	"fmt"
	"math"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Options selects a variant of the program.
type Options struct {
	// Ifindex is the interface, in the calling thread's network namespace.
	Ifindex int
	// Queues is the most receive queues that the interface may have.
	Queues int
	// Generic runs the program in the network stack instead of the driver.
	Generic bool
	// MultiBuffer declares that packets may span several buffers (Linux 5.18).
	MultiBuffer bool
	// HardwareStamps asks the driver for the NIC's stamp too. It needs a kernel
	// with BTF and XDP's receive metadata, and excludes Generic.
	HardwareStamps bool
	// PassUnfinished leaves packets with an unfinished UDP checksum to the
	// kernel. Set it where GSO packets can reach the program, which has no
	// other way to tell a small one from a single datagram.
	PassUnfinished bool
}

// Program is a loaded program and its maps. It takes no packet until it has
// been attached and given a device, a port and a socket. It is not safe for
// concurrent use.
type Program struct {
	opt        Options
	maps       steerMaps
	program    *ebpf.Program
	attachment link.Link
	device     deviceValue
	gates      []byte // the map of that name, once mapped

	ports map[uint16]portUse
	refs  map[addressKey]int // to each exact port and peer
	hosts map[netip.Addr]bool
}

// Load puts the program into the kernel, which needs CAP_BPF and CAP_NET_ADMIN.
// Without them the error wraps EPERM, as it does before Linux 5.11 if the limit
// on locked memory is too low. EACCES is a refusal by the verifier, which on
// some older kernels needs CAP_PERFMON too.
func Load(opt Options) (*Program, error) {
	if opt.Queues < 1 {
		return nil, fmt.Errorf("load XDP program: %d queues, need at least 1", opt.Queues)
	}
	if opt.Generic && opt.HardwareStamps {
		// Some kernels allow a device-bound program in generic mode, and crash.
		return nil, errors.New("load XDP program: generic mode has no hardware stamps")
	}
	spec, err := specFor(opt)
	if err != nil {
		return nil, fmt.Errorf("prepare XDP program: %w", err)
	}
	var loaded struct {
		steerMaps
		Program *ebpf.Program `ebpf:"xdpudt"`
	}
	if err := spec.LoadAndAssign(&loaded, nil); errors.Is(err, unix.EPERM) {
		// The library's text blames locked memory, which has not counted since Linux 5.11.
		return nil, fmt.Errorf("load XDP program: %w", unix.EPERM)
	} else if err != nil {
		return nil, fmt.Errorf("load XDP program: %w", err)
	}
	return &Program{
		opt: opt, maps: loaded.steerMaps, program: loaded.Program,
		ports: map[uint16]portUse{}, refs: map[addressKey]int{}, hosts: map[netip.Addr]bool{},
	}, nil
}

// specFor leaves the one program that opt asks for, under the name "xdpudt".
func specFor(opt Options) (*ebpf.CollectionSpec, error) {
	spec, err := loadSteer()
	if err != nil {
		return nil, err
	}
	program := spec.Programs["xdpudt"]
	if opt.HardwareStamps {
		program = spec.Programs["xdpudt_hw"]
		program.Ifindex = uint32(opt.Ifindex)
		program.Flags |= unix.BPF_F_XDP_DEV_BOUND_ONLY
	}
	if opt.MultiBuffer {
		program.Flags |= unix.BPF_F_XDP_HAS_FRAGS
	}
	spec.Programs = map[string]*ebpf.ProgramSpec{"xdpudt": program}
	spec.Maps["sockets"].MaxEntries, spec.Maps["gates"].MaxEntries = uint32(opt.Queues), uint32(opt.Queues)
	return spec, spec.Variables["pass_unfinished"].Set(opt.PassUnfinished)
}

// Attach puts the program on the interface until Close or the end of the
// process. It never replaces another program: that gives EBUSY or EEXIST.
func (p *Program) Attach() error {
	mode := link.XDPDriverMode
	if p.opt.Generic {
		mode = link.XDPGenericMode
	}
	attachment, err := link.AttachXDP(link.XDPOptions{Program: p.program, Interface: p.opt.Ifindex, Flags: mode})
	if err != nil {
		return fmt.Errorf("attach XDP program: %w", err)
	}
	p.attachment = attachment
	return nil
}

// deviceValue is steer.c's struct device, with the MAC as bytes.
type deviceValue struct {
	MAC                        [6]byte
	MaxIPBytes, KnownPeersOnly uint16
}

// SetDevice sets the interface's MAC and the size of the largest IP packet to take.
func (p *Program) SetDevice(mac [6]byte, maxIPBytes int) error {
	p.device.MAC, p.device.MaxIPBytes = mac, uint16(min(max(maxIPBytes, 0), math.MaxUint16))
	return p.writeDevice()
}

// SetKnownPeersOnly leaves packets to the kernel unless their source was given to
// AddPeer. It is for an interface that also carries VLANs: a NIC strips their
// tags, and the program cannot tell those packets from the interface's own.
func (p *Program) SetKnownPeersOnly(only bool) error {
	if p.device.KnownPeersOnly = 0; only {
		p.device.KnownPeersOnly = 1
	}
	return p.writeDevice()
}

func (p *Program) writeDevice() error {
	if err := p.maps.Device.Put(uint32(0), p.device); err != nil {
		return fmt.Errorf("set the XDP program's device: %w", err)
	}
	return nil
}

// SetSocket sends a queue's packets to the AF_XDP socket fd, until that closes.
func (p *Program) SetSocket(queue, fd int) error {
	if err := p.maps.Sockets.Put(uint32(queue), uint32(fd)); err != nil {
		return fmt.Errorf("steer queue %d to its socket: %w", queue, err)
	}
	return nil
}

// Close detaches and unloads the program.
func (p *Program) Close() error {
	var err error
	if p.attachment != nil {
		err = p.attachment.Close()
	}
	if p.gates != nil {
		err, p.gates = errors.Join(err, unix.Munmap(p.gates)), nil
	}
	return errors.Join(err, p.program.Close(), p.maps.Close())
}

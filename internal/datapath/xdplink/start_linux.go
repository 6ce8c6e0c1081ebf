package xdplink

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/afxdp"
	"github.com/xdpudt/xdpudt/bpf"
	"github.com/xdpudt/xdpudt/internal/datapath/frame"
)

// attempt is one way to set up the program and the sockets.
type attempt struct {
	mode        Mode // Auto is native, with zero-copy if the driver has it
	multiBuffer bool
}

// attempts lists the ways to try, best first, or says why none would work.
func (i iface) attempts(mode Mode, hasMultiBuffer bool) (list []attempt, err error) {
	modes := []Mode{mode}
	switch auto := mode == "" || mode == Auto; {
	case auto && i.genericOnly:
		modes = []Mode{Generic}
	case auto:
		modes = []Mode{Auto, Generic}
	case i.genericOnly && mode != Generic:
		return nil, errors.New("a native program would run on the interface's ports, from which no packet reaches its sockets " +
			"(use mode auto or generic)")
	}
	for _, m := range modes {
		// One buffer comes first, since more drivers have zero-copy for it.
		if i.mtu <= SingleBufferMTU {
			list = append(list, attempt{m, false})
		}
		// Even at a small MTU, veth asks for this if its peer's is large.
		if hasMultiBuffer && (i.mtu > OnePageMTU || m != Generic) && (m != Auto || !DropsJumboAfterAttach(i.driver)) {
			list = append(list, attempt{m, true})
		}
	}
	if list == nil {
		return nil, fmt.Errorf("MTU %d needs multi-buffer AF_XDP, which came in Linux 6.6 and this kernel lacks (lower the MTU to %d or less)",
			i.mtu, OnePageMTU)
	}
	return list, nil
}

// start tries each way until one works or a failure would hold for them all.
func (d *Device) start(opt Options) error {
	attempts, err := d.iface.attempts(opt.Mode, hasMultiBuffer())
	if err != nil {
		return err
	}
	var reported error
	var last Mode
	for _, a := range attempts {
		err := d.try(a, opt)
		if err == nil {
			if d.mode == Generic && d.iface.declared.Native {
				d.shortfall = reported
			}
			return nil
		}
		err = errors.Join(err, d.stop())
		d.queues = nil
		if cure := cureInAnyMode(err); cure != "" {
			return fmt.Errorf("%w (%s)", err, cure)
		}
		if reported == nil || a.mode != last { // of a mode's attempts, the first is the natural one
			reported, last = fmt.Errorf("%w (%s)", err, d.iface.cure(a, err)), a.mode
		}
		if errors.Is(err, errBind) && a.mode == ZeroCopy {
			break // multi-buffer only asks more of the driver, and each attach resets the NIC
		}
	}
	return reported
}

func (d *Device) try(a attempt, opt Options) error {
	if err := d.load(a, opt); err != nil {
		return err
	}
	// The program comes first: zero-copy drivers cannot send without it.
	if !d.rehearsal {
		if err := d.program.Attach(); err != nil {
			return fmt.Errorf("%w%w", errAttach, err)
		}
	}
	if err := d.bind(a, opt); err != nil {
		return fmt.Errorf("%w%w", errBind, err)
	}
	for i, q := range d.queues {
		if err := d.steer(i, q); err != nil {
			return err
		}
	}
	return nil
}

// bind gives every queue a socket, all in one mode.
func (d *Device) bind(a attempt, opt Options) error {
	cfg := afxdp.Config{
		Ifindex:     d.iface.index,
		Mode:        afxdp.ZeroCopy,
		FrameBytes:  max(d.iface.mtu+frame.EthernetBytes, minFrameBytes),
		MultiBuffer: a.multiBuffer,
		TxChecksum:  true,
		BusyPoll:    opt.BusyPoll,
	}
	d.shortfall = nil
	// Binding for zero-copy restarts a queue, which a rehearsal must not.
	if a.mode == ZeroCopy || a.mode == Auto && d.iface.mayZeroCopy() && !d.rehearsal {
		d.mode = ZeroCopy
		err := d.openSockets(cfg)
		if err == nil || a.mode == ZeroCopy || errors.Is(err, unix.EBUSY) {
			return err
		}
		if d.iface.declared.ZeroCopy || d.iface.separateZeroCopyQueues {
			d.shortfall = fmt.Errorf("no zero-copy: %w (%s)", err, d.iface.zeroCopyCure(err))
		}
	}
	if d.mode, cfg.Mode = Copy, afxdp.Copy; a.mode == Generic {
		d.mode = Generic
	}
	return d.openSockets(cfg)
}

// steer has the program send a queue's packets to its socket.
func (d *Device) steer(number int, q *queue) error {
	q.parser = frame.Parser{AcceptUnfinished: d.iface.virtual, Zone: d.iface.name}
	if q.socket.ZeroCopy() {
		gate, err := d.program.Gate(number)
		if err != nil {
			return err
		}
		q.guard(gate)
	}
	return d.program.SetSocket(number, q.FD())
}

func (d *Device) load(a attempt, opt Options) (err error) {
	variant := bpf.Options{
		Ifindex: d.iface.index, Queues: d.iface.maxQueues,
		Generic: a.mode == Generic, MultiBuffer: a.multiBuffer,
		// Only native XDP on veth is known to get GSO packets split first.
		PassUnfinished: d.iface.virtual && (d.iface.driver != "veth" || a.mode == Generic),
	}
	if opt.HardwareStamps && d.stampErr == nil {
		stamping := variant
		stamping.HardwareStamps = true
		if d.program, d.stampErr = bpf.Load(stamping); d.stampErr == nil {
			return nil
		}
	}
	d.program, err = loadProgram(variant)
	return err
}

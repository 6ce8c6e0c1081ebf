package xdplink

import (
	"errors"
	"fmt"
	"time"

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

// attempts lists the ways to try, best first.
func attempts(mode Mode, mtu int) []attempt {
	modes := []Mode{mode}
	if mode == "" || mode == Auto {
		modes = []Mode{Auto, Generic}
	}
	var list []attempt
	for _, m := range modes {
		// One buffer comes first, since more drivers have zero-copy for it.
		if mtu <= SingleBufferMTU {
			list = append(list, attempt{m, false})
		}
		// Even at a small MTU, veth asks for this if its peer's is large.
		if mtu > OnePageMTU || m != Generic {
			list = append(list, attempt{m, true})
		}
	}
	return list
}

// start tries each way until one works or a failure would hold for them all.
func (d *Device) start(opt Options) error {
	var reported error
	var last Mode
	for _, a := range attempts(opt.Mode, d.iface.mtu) {
		err := d.try(a, opt)
		if err == nil {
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
	if err := d.program.Attach(); err != nil {
		return fmt.Errorf("%w%w", errAttach, err)
	}
	cfg := afxdp.Config{
		Ifindex:     d.iface.index,
		Mode:        map[Mode]afxdp.Mode{Auto: afxdp.Auto, ZeroCopy: afxdp.ZeroCopy, Copy: afxdp.Copy, Generic: afxdp.Copy}[a.mode],
		FrameBytes:  max(d.iface.mtu+frame.EthernetBytes, minFrameBytes),
		MultiBuffer: a.multiBuffer,
		TxChecksum:  true,
		BusyPoll:    opt.BusyPoll,
	}
	if err := d.openSockets(cfg); err != nil {
		return fmt.Errorf("%w%w", errBind, err)
	}
	d.mode = Copy
	if a.mode == Generic {
		d.mode = Generic
	} else if d.queues[len(d.queues)-1].socket.ZeroCopy() {
		d.mode = ZeroCopy
	}
	for i, q := range d.queues {
		q.parser = frame.Parser{AcceptUnfinished: d.iface.virtual, Zone: d.iface.name}
		if err := d.program.SetSocket(i, q.FD()); err != nil {
			return err
		}
	}
	return nil
}

func (d *Device) load(a attempt, opt Options) (err error) {
	variant := bpf.Options{
		Ifindex: d.iface.index, Queues: d.iface.queues,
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
	d.program, err = bpf.Load(variant)
	return err
}

// openSockets binds every queue, with less memory if the limit on locked
// memory demands it.
func (d *Device) openSockets(cfg afxdp.Config) error {
	budget, patience := DeviceBudgetBytes, time.Now().Add(time.Second)
	for {
		sized, smallest := d.iface.size(cfg, budget)
		err := d.bindQueues(sized)
		if !errors.Is(err, unix.ENOBUFS) || smallest && time.Now().After(patience) {
			return err
		}
		if err := d.closeSockets(); err != nil {
			return err
		}
		d.queues = nil
		if budget < DeviceBudgetBytes {
			time.Sleep(20 * time.Millisecond) // the kernel takes a while to unlock a closed socket's memory
		}
		budget = min(budget/2, lockableBytes()/2)
	}
}

func (d *Device) bindQueues(cfg afxdp.Config) error {
	for cfg.Queue = range d.iface.queues {
		socket, err := afxdp.Open(cfg)
		if err != nil {
			return err
		}
		d.queues = append(d.queues, newQueue(socket))
		if !socket.ZeroCopy() {
			cfg.Mode = afxdp.Copy // so the last queue tells whether all are zero-copy
		}
	}
	return nil
}

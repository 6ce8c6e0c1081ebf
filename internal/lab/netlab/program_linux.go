package netlab

import (
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"net"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"
)

const (
	xdpDrop, xdpPass = 1, 2
	// The wire's stamp is the low 32 bits of the clock in units of 16 ns,
	// which wrap after a minute. It replaces the end of the source MAC.
	stampShift, stampOffset = 4, 8
)

// redirectAll stamps each frame that arrives at an interface and sends it to
// an AF_XDP socket.
func redirectAll(ifindex, socket int, multiBuffer bool) (io.Closer, error) {
	_ = rlimit.RemoveMemlock() // needed before Linux 5.11; the next call reports any lack
	sockets, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	if err != nil {
		return nil, err
	}
	defer sockets.Close()
	if err := sockets.Put(uint32(0), uint32(socket)); err != nil {
		return nil, err
	}
	spec := &ebpf.ProgramSpec{Name: "lab_wire", Instructions: asm.Instructions{
		asm.LoadMem(asm.R6, asm.R1, 0, asm.Word), // xdp_md.data
		asm.LoadMem(asm.R2, asm.R1, 4, asm.Word), // xdp_md.data_end
		asm.Mov.Reg(asm.R3, asm.R6),
		asm.Add.Imm(asm.R3, ethernetBytes),
		asm.JGT.Reg(asm.R3, asm.R2, "runt"),
		asm.FnKtimeGetNs.Call(),
		asm.RSh.Imm(asm.R0, stampShift),
		asm.StoreMem(asm.R6, stampOffset, asm.R0, asm.Word),
		asm.LoadMapPtr(asm.R1, sockets.FD()),
		asm.Mov.Imm(asm.R2, 0),
		asm.Mov.Imm(asm.R3, xdpDrop),
		asm.FnRedirectMap.Call(),
		asm.Return(),
		asm.Mov.Imm(asm.R0, xdpDrop).WithSymbol("runt"),
		asm.Return(),
	}}
	if multiBuffer {
		spec.Flags = unix.BPF_F_XDP_HAS_FRAGS
	}
	return attach(ifindex, spec, link.XDPDriverMode)
}

// takeStamp returns when redirectAll saw a frame, and mends its source MAC.
func takeStamp(frame []byte, source net.HardwareAddr, now time.Duration) time.Duration {
	age := int32(uint32(now>>stampShift) - binary.NativeEndian.Uint32(frame[stampOffset:]))
	copy(frame[6:], source)
	return now - time.Duration(age)<<stampShift
}

func dropAtRandom(ifindex int, share float64) (io.Closer, error) {
	return attach(ifindex, &ebpf.ProgramSpec{Name: "lab_loss", Instructions: asm.Instructions{
		asm.FnGetPrandomU32.Call(),
		asm.RSh.Imm32(asm.R0, 1),
		asm.JLT.Imm(asm.R0, int32(share*math.MaxInt32), "drop"),
		asm.Mov.Imm(asm.R0, xdpPass),
		asm.Return(),
		asm.Mov.Imm(asm.R0, xdpDrop).WithSymbol("drop"),
		asm.Return(),
	}}, link.XDPGenericMode)
}

func attach(ifindex int, spec *ebpf.ProgramSpec, mode link.XDPAttachFlags) (io.Closer, error) {
	spec.Type, spec.AttachType, spec.License = ebpf.XDP, ebpf.AttachXDP, "Apache-2.0"
	program, err := ebpf.NewProgram(spec)
	if err != nil {
		return nil, fmt.Errorf("load XDP program: %w", err)
	}
	defer program.Close()
	attached, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: ifindex, Flags: mode})
	if err != nil {
		return nil, fmt.Errorf("attach XDP program: %w", err)
	}
	return attached, nil
}

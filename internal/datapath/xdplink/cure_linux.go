package xdplink

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// stage marks the step that an error came from, and adds nothing to its text.
type stage uint8

func (stage) Error() string { return "" }

const (
	errAttach stage = iota
	errBind
)

// cureInAnyMode returns the cure for a failure that no other mode would avoid,
// and "" for any other. Open has checked the capabilities by then.
func cureInAnyMode(err error) string {
	taken := errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST)
	switch {
	case NeedsPerfmon(err):
		return "the verifier of an older kernel needs CAP_PERFMON too; run as root, or: setcap " + Capabilities + ",cap_perfmon+ep PROGRAM"
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EACCES):
		return "the capabilities are held; in a container they must be the host's, and no sandbox may forbid BPF or AF_XDP; " +
			"before Linux 5.11, raise `ulimit -l`"
	case errors.Is(err, errAttach) && taken:
		return "another XDP program is attached, perhaps by another xdpudt process; " +
			"`ip link` shows it; stop its owner, or use kernel UDP"
	case errors.Is(err, errBind) && taken:
		return "another AF_XDP socket has the queue; stop its owner, or use kernel UDP"
	case errors.Is(err, errBind) && errors.Is(err, unix.ENOBUFS):
		return "over the limit on locked memory, which all of a user's processes share; raise `ulimit -l` or grant CAP_IPC_LOCK"
	case errors.Is(err, unix.EAFNOSUPPORT):
		return "this kernel or sandbox has no AF_XDP, which needs CONFIG_XDP_SOCKETS; use kernel UDP"
	}
	return ""
}

// cure returns advice for the failure of one attempt.
func (i iface) cure(a attempt, err error) string {
	jumbo := i.mtu > OnePageMTU
	switch {
	case jumbo && a.mode == Generic:
		return fmt.Sprintf("MTU %d needs multi-buffer AF_XDP, from Linux 6.6; lower the MTU to %d or less", i.mtu, OnePageMTU)
	case jumbo && a.mode == ZeroCopy:
		return fmt.Sprintf("driver %s has no zero-copy at MTU %d, if at any; lower the MTU to %d or less, or use mode auto",
			i.driver, i.mtu, OnePageMTU)
	case jumbo:
		return fmt.Sprintf("driver %s or this kernel has no native XDP at MTU %d; lower the MTU to %d or less, or use mode auto",
			i.driver, i.mtu, OnePageMTU)
	case errors.Is(err, errBind) && a.mode == ZeroCopy:
		return fmt.Sprintf("driver %s does not offer zero-copy; use mode auto or copy", i.driver)
	case a.mode == Generic, !errors.Is(err, errAttach) && errors.Is(err, ebpf.ErrNotSupported):
		return "AF_XDP needs Linux 5.9 or later; otherwise use kernel UDP"
	default:
		return fmt.Sprintf("driver %s has no native XDP as it is set up, and dmesg may say why; use mode auto or generic", i.driver)
	}
}

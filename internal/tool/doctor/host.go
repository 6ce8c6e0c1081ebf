package doctor

import (
	"fmt"
	"strings"

	"github.com/xdpudt/xdpudt/internal/datapath/udplink"
	"github.com/xdpudt/xdpudt/internal/datapath/xdplink"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// host is what was found out about the machine and this process.
type host struct {
	linux   bool
	release string
	cpus    int
	btf     bool
	program string // the path of this executable

	// missing lists the capabilities that AF_XDP needs and the process lacks.
	missing           []string
	netAdmin, ipcLock bool
	// probed is zero if a capability is missing.
	probed xdplink.Kernel

	lockedBytes uint64
	// rmemMax and wmemMax are zero where the namespace hides them.
	rmemMax, wmemMax int64
}

func (h host) checks() []Check {
	if !h.linux {
		return []Check{{"kernel", Fail, "AF_XDP needs Linux", ""}}
	}
	return []Check{h.kernel(), h.privileges(), h.lockedMemory(), h.udpBuffers()}
}

func (h host) kernel() Check {
	const name = "kernel"
	linux := "Linux " + h.release
	switch k := h.probed; {
	case len(h.missing) > 0:
		return Check{name, OK, linux + ", which takes the capabilities below to try", ""}
	case k.SocketErr != nil:
		return Check{name, Fail, fmt.Sprintf("%s gives no usable AF_XDP socket (%v): it is older than 5.9 or lacks CONFIG_XDP_SOCKETS, "+
			"or a sandbox forbids it", linux, k.SocketErr), ""}
	case k.LoadErr != nil && k.NeedsPerfmon:
		return Check{name, Fail, fmt.Sprintf("%s does not load the XDP program without CAP_PERFMON (%v)", linux, k.LoadErr), h.setcap()}
	case k.LoadErr != nil && h.lockedBytes < xdplink.DeviceBudgetBytes:
		return Check{name, Fail, fmt.Sprintf("%s does not load the XDP program (%v); before 5.11 that takes locked memory, "+
			"and in a container the capabilities must be the host's", linux, k.LoadErr), "ulimit -l unlimited"}
	case k.LoadErr != nil:
		return Check{name, Fail, fmt.Sprintf("%s does not load the XDP program (%v); in a container, the capabilities must be the host's", linux, k.LoadErr), ""}
	case k.NeedsPerfmon:
		return Check{name, Note, linux + " loads the XDP program, but only with CAP_PERFMON, which a service needs too", h.setcap()}
	case !k.MultiBuffer:
		return Check{name, Note, linux + " loads the XDP program; jumbo frames came in 6.6, and hardware stamps in 6.7", ""}
	}
	return Check{name, OK, linux + " has AF_XDP and loads the XDP program", ""}
}

func (h host) setcap() string {
	capabilities := xdplink.Capabilities
	if h.probed.NeedsPerfmon {
		capabilities += ",cap_perfmon"
	}
	return "sudo setcap " + capabilities + "+ep " + quote(h.program)
}

func (h host) privileges() Check {
	const name = "capabilities"
	if len(h.missing) > 0 {
		return Check{name, Fail, "missing " + strings.Join(h.missing, ", ") + "; use sudo, or grant them to all who can run this file", h.setcap()}
	}
	return Check{name, OK, "CAP_NET_RAW, CAP_NET_ADMIN and CAP_BPF are held", ""}
}

func (h host) lockedMemory() Check {
	const name = "locked memory"
	switch {
	case h.ipcLock:
		return Check{name, OK, "no limit, with CAP_IPC_LOCK", ""}
	case h.lockedBytes < h.probed.LeastLockedBytes:
		return Check{name, Fail, "the limit is " + units.FormatSize(int64(h.lockedBytes)) +
			" and CAP_IPC_LOCK is missing, so not even one queue fits", h.setcap()}
	case h.lockedBytes >= xdplink.DeviceBudgetBytes:
		return Check{name, OK, "the limit allows " + units.FormatSize(xdplink.DeviceBudgetBytes) + " of frames", ""}
	}
	return Check{name, Warn, "the limit is " + units.FormatSize(int64(h.lockedBytes)) +
		" and CAP_IPC_LOCK is missing, so receive rings shrink and overflow sooner", h.setcap()}
}

func (h host) udpBuffers() Check {
	const name = "UDP buffers"
	var raise []string
	if h.rmemMax < udplink.ReceiveBufferBytes {
		raise = append(raise, fmt.Sprint("net.core.rmem_max=", udplink.ReceiveBufferBytes))
	}
	if h.wmemMax < udplink.SendBufferBytes {
		raise = append(raise, fmt.Sprint("net.core.wmem_max=", udplink.SendBufferBytes))
	}
	fix := "sudo sysctl -w " + strings.Join(raise, " ")
	switch {
	case h.netAdmin || len(raise) == 0:
		return Check{name, OK, "kernel UDP gets the " + units.FormatSize(udplink.ReceiveBufferBytes) + " that it asks for", ""}
	case h.rmemMax == 0:
		return Check{name, Note, "the limits are hidden here; set them outside this network namespace", fix}
	}
	return Check{name, Warn, fmt.Sprintf("kernel UDP gets at most %s to receive and %s to send, and may drop at high rates",
		units.FormatSize(h.rmemMax), units.FormatSize(h.wmemMax)), fix}
}

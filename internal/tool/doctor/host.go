package doctor

import (
	"cmp"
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
	// socketErr and loadErr come from making an AF_XDP socket and loading the
	// XDP program, which is tried only if no capability is missing.
	socketErr, loadErr error
	needsPerfmon       bool // to get past loadErr

	lockedBytes uint64
	// rmemMax and wmemMax are zero where the namespace hides them.
	rmemMax, wmemMax int64
}

func (h host) kernelFrom(major, minor int) bool {
	var haveMajor, haveMinor int
	_, _ = fmt.Sscanf(h.release, "%d.%d", &haveMajor, &haveMinor) // what is unreadable counts as old
	return cmp.Or(cmp.Compare(haveMajor, major), cmp.Compare(haveMinor, minor)) >= 0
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
	switch {
	case h.socketErr != nil:
		return Check{name, Fail, fmt.Sprintf("%s gives no AF_XDP socket (%v): it lacks CONFIG_XDP_SOCKETS, or a sandbox forbids it", linux, h.socketErr), ""}
	case !h.kernelFrom(5, 9) && (h.loadErr != nil || len(h.missing) > 0):
		return Check{name, Fail, linux + " is too old: install 5.9 or later", ""}
	case h.needsPerfmon:
		return Check{name, Fail, fmt.Sprintf("%s does not load the XDP program without CAP_PERFMON (%v)", linux, h.loadErr), h.setcap()}
	case h.loadErr != nil && !h.kernelFrom(5, 11) && h.lockedBytes < xdplink.DeviceBudgetBytes:
		return Check{name, Fail, fmt.Sprintf("%s does not load the XDP program (%v); before 5.11 that takes locked memory", linux, h.loadErr), "ulimit -l unlimited"}
	case h.loadErr != nil:
		return Check{name, Fail, fmt.Sprintf("%s does not load the XDP program (%v); in a container, the capabilities must be the host's", linux, h.loadErr), ""}
	case !h.kernelFrom(6, 6):
		return Check{name, Note, linux + "; hardware stamps need 6.3 and jumbo frames 6.6", ""}
	case len(h.missing) > 0:
		return Check{name, OK, linux, ""}
	}
	return Check{name, OK, linux + " has AF_XDP and loads the XDP program", ""}
}

func (h host) setcap() string {
	capabilities := xdplink.Capabilities
	if h.needsPerfmon {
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

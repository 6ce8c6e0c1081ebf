package doctor

import (
	"errors"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/datapath/xdplink"
)

func healthy() (host, device) {
	return host{
			linux: true, release: "6.12.0-1-amd64", cpus: 8, btf: true, program: "/usr/bin/xdpudt", netAdmin: true, ipcLock: true,
			probed: xdplink.Kernel{MultiBuffer: true, LeastLockedBytes: 320 << 10},
		},
		device{
			Info: nic.Info{Name: "eth1", Driver: "ice", MTU: 9000, RxQueues: 8, TxQueues: 8, CombinedQueues: 8, Up: true, Carrier: true, Ethernet: true, HardwareStamps: true},
			xdp:  nic.XDPFeatures{Native: true, ZeroCopy: true, MultiBuffer: true, ZeroCopyMultiBuffer: true, RxTimestamp: true},
		}
}

func TestEachFaultGetsItsFix(t *testing.T) {
	const setcap = "sudo setcap cap_net_raw,cap_net_admin,cap_bpf,cap_ipc_lock+ep /usr/bin/xdpudt"
	withPerfmon := strings.Replace(setcap, "+ep", ",cap_perfmon+ep", 1)
	const lowerMTU = "sudo ip link set dev eth1 mtu 3000"
	for _, c := range []struct {
		spoil  func(*host, *device)
		name   string
		status Status
		fix    string
	}{
		{func(h *host, _ *device) { h.probed.SocketErr = errors.ErrUnsupported }, "kernel", Fail, ""},
		{func(h *host, _ *device) { h.probed.LoadErr, h.lockedBytes = errors.ErrUnsupported, 1<<30 }, "kernel", Fail, ""},
		{func(h *host, _ *device) { h.probed.LoadErr, h.probed.NeedsPerfmon = os.ErrPermission, true }, "kernel", Fail, withPerfmon},
		{func(h *host, _ *device) { h.probed.NeedsPerfmon = true }, "kernel", Note, withPerfmon},
		{func(h *host, _ *device) { h.probed.LoadErr = os.ErrPermission }, "kernel", Fail, "ulimit -l unlimited"},
		{func(h *host, _ *device) { h.probed.MultiBuffer = false }, "kernel", Note, ""},
		{func(h *host, _ *device) { h.release = "5.14.0-503.el9" }, "kernel", OK, ""},
		{func(h *host, _ *device) { h.release = "5.14.0-503.el9" }, "MTU", OK, ""},
		{func(h *host, _ *device) { h.ipcLock, h.lockedBytes = false, 64<<10 }, "locked memory", Fail, setcap},
		{func(_ *host, d *device) { d.openErr = xdplink.ErrLockedMemory }, "opening", Fail, setcap},
		{func(_ *host, d *device) { d.Kind = "bond" }, "driver", Warn, ""},
		{func(_ *host, d *device) { d.separateZeroCopyQueues = true }, "zero-copy", Warn, ""},
		{func(_ *host, d *device) { d.portless = []portless{{"eth2", []string{"udp4"}}} }, "RSS", Warn, "sudo ethtool -N eth2 rx-flow-hash udp4 sdfn"},
		{
			func(_ *host, d *device) { d.coalescing = nic.Coalescing{RxUsecs: 3, Adaptive: true, Switchless: true} },
			"coalescing", Note, "sudo ethtool -C eth1 rx-usecs 0",
		},
		{func(h *host, _ *device) { h.missing = []string{"CAP_BPF"} }, "capabilities", Fail, setcap},
		{func(h *host, _ *device) { h.ipcLock, h.lockedBytes = false, 8<<20 }, "locked memory", Warn, setcap},
		{func(h *host, _ *device) { h.ipcLock, h.lockedBytes = false, 1<<64-1 }, "locked memory", OK, ""},
		{func(h *host, _ *device) { h.netAdmin, h.rmemMax, h.wmemMax = false, 212992, 4<<20 }, "UDP buffers", Warn, "sudo sysctl -w net.core.rmem_max=16777216"},
		{func(_ *host, d *device) { d.err = nic.ErrNotFound }, "interface", Fail, "ip -brief link"},
		{func(_ *host, d *device) { d.Ethernet = false }, "interface", Fail, "ip -brief link"},
		{func(_ *host, d *device) { d.Up = false }, "interface", Fail, "sudo ip link set dev eth1 up"},
		{func(_ *host, d *device) { d.Carrier = false }, "interface", Fail, ""},
		{func(_ *host, d *device) { d.Master = "bond0" }, "interface", Fail, "xdpudt doctor --dev bond0"},
		{func(_ *host, d *device) { d.xdp.Native = false }, "driver", Warn, ""},
		{func(_ *host, d *device) { d.xdp.ZeroCopy = false }, "zero-copy", Note, ""},
		{func(_ *host, d *device) { d.xdpErr = errors.ErrUnsupported }, "zero-copy", Note, "/usr/bin/xdpudt bench -s -1 --xdp zerocopy --dev eth1"},
		{func(_ *host, d *device) { d.RxQueues, d.TxQueues = 64, 64 }, "queues", Warn, "sudo ethtool -L eth1 combined 8"},
		{func(_ *host, d *device) { d.TxQueues, d.CombinedQueues = 1, 0 }, "queues", Warn, "sudo ethtool -L eth1 rx 1"},
		{func(h *host, _ *device) { h.probed.MultiBuffer = false }, "MTU", Fail, lowerMTU},
		{func(h *host, d *device) { h.probed.MultiBuffer, d.MTU = false, 3400 }, "MTU", Warn, lowerMTU},
		{func(_ *host, d *device) { d.Driver = "virtio_net" }, "MTU", Warn, lowerMTU},
		{func(_ *host, d *device) { d.xdp.MultiBuffer = false }, "MTU", Warn, lowerMTU},
		{func(_ *host, d *device) { d.xdp.ZeroCopyMultiBuffer = false }, "MTU", Warn, lowerMTU},
		{func(_ *host, d *device) { d.xdp.RxTimestamp = false }, "hardware stamps", Note, ""},
		{func(h *host, _ *device) { h.btf = false }, "hardware stamps", Note, ""},
		{func(_ *host, d *device) { d.coalescing.Adaptive = true }, "coalescing", Note, "sudo ethtool -C eth1 adaptive-rx off rx-usecs 0"},
		{func(_ *host, d *device) { d.coalescing.RxFrames = 32 }, "coalescing", Note, "sudo ethtool -C eth1 rx-frames 1"},
		{func(_ *host, d *device) { d.XDPProgram, d.XDPGeneric = 7, true }, "XDP programs", Fail, "sudo ip link set dev eth1 xdpgeneric off"},
	} {
		h, d := healthy()
		c.spoil(&h, &d)
		checks := append(h.checks(), d.checks(h)...)
		got := checks[slices.IndexFunc(checks, func(k Check) bool { return k.Name == c.name })]
		if got.Status != c.status || got.Fix != c.fix {
			t.Errorf("got %+v, want %s with %q", got, c.status, c.fix)
		}
	}
}

func TestHealthyHostNeedsNothing(t *testing.T) {
	h, d := healthy()
	for _, c := range append(h.checks(), d.checks(h)...) {
		if c.Status != OK || c.Fix != "" {
			t.Errorf("%+v", c)
		}
	}
}

func TestNamesStayTextInCommands(t *testing.T) {
	names := []string{"eth0.100", "a;b", "$HOME", "it's", "two words", "*"}
	command := `printf '%s\n'`
	for _, name := range names {
		command += " " + quote(name)
	}
	out, err := exec.CommandContext(t.Context(), "sh", "-c", command).Output()
	if want := strings.Join(names, "\n") + "\n"; string(out) != want || err != nil {
		t.Errorf("%s printed %q, %v", command, out, err)
	}
}

func TestDocsGrantWhatDoctorDoes(t *testing.T) {
	page, err := os.ReadFile("../../../docs/install.md")
	if want := "setcap " + xdplink.Capabilities + "+ep"; err != nil || !strings.Contains(string(page), want) {
		t.Errorf("docs/install.md lacks %q: %v", want, err)
	}
}

package nic_test

import (
	"errors"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

func openIn(t *testing.T, h *netlab.Host, name string) *nic.Device {
	t.Helper()
	d := testenv.In(t, h, func() (*nic.Device, error) { return nic.Open(name) })
	t.Cleanup(func() { d.Close() })
	return d
}

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestMissingInterface(t *testing.T) {
	for _, name := range []string{"no-such-dev", "", strings.Repeat("x", 300)} {
		if _, err := nic.Open(name); !errors.Is(err, nic.ErrNotFound) {
			t.Errorf("Open(%q): %v", name, err)
		}
	}
}

func TestVeth(t *testing.T) {
	a := testenv.Pair(t, netlab.Options{MTU: 3000, Queues: 3}).A
	d := openIn(t, a, a.Dev)
	info := must(d.Info())(t)
	want := nic.Info{Name: a.Dev, Index: info.Index, Kind: "veth", MaxRxQueues: 3, Driver: "veth", MTU: 3000, RxQueues: 3, TxQueues: 3, SpeedMbps: 10000, Up: true, Carrier: true, Ethernet: true}
	if info != want {
		t.Errorf("got  %+v\nwant %+v", info, want)
	}
	if f, err := d.XDPFeatures(); !errors.Is(err, errors.ErrUnsupported) && f != (nic.XDPFeatures{Native: true, MultiBuffer: true, RxTimestamp: true}) {
		t.Errorf("XDPFeatures = %+v, %v", f, err)
	}
	_, getErr := d.Coalescing()
	_, setErr := d.SetCoalescing(nic.Coalescing{RxUsecs: 50})
	if !errors.Is(getErr, nic.ErrNoCoalescing) || !errors.Is(setErr, nic.ErrNoCoalescing) {
		t.Errorf("coalescing: %v; %v", getErr, setErr)
	}
	if _, err := d.EnableHardwareStamps(); !errors.Is(err, nic.ErrNoHardwareStamps) {
		t.Errorf("hardware stamps: %v", err)
	}
}

func TestOffloadsAreRestored(t *testing.T) {
	a := testenv.Pair(t, netlab.Options{}).A
	d := openIn(t, a, a.Dev)
	before := must(d.Offloads())(t)
	restore := must(d.SetOffloads(map[string]bool{"rx-gro": true, "tx-checksum-ip-generic": false}))(t)
	if now := must(d.Offloads())(t); !now["rx-gro"] || now["tx-checksum-ip-generic"] {
		t.Errorf("not applied: %v", now)
	}
	check(t, restore())
	for _, impossible := range []string{"rx-lro", "no-such-feature"} {
		if _, err := d.SetOffloads(map[string]bool{"rx-gro": true, impossible: true}); err == nil {
			t.Errorf("%s was accepted", impossible)
		}
	}
	if after := must(d.Offloads())(t); !maps.Equal(before, after) {
		t.Errorf("before %v\nafter %v", before, after)
	}

	restore = must(d.SetOffloads(map[string]bool{"rx-gro": true}))(t)
	check(t, a.Remove())
	check(t, restore())
	if _, err := d.Info(); !errors.Is(err, nic.ErrNotFound) {
		t.Errorf("Info of a removed device: %v", err)
	}
}

// The tun driver is the one virtual device with a coalescing field, rx-frames.
func TestCoalescingOnTap(t *testing.T) {
	a := testenv.Pair(t, netlab.Options{}).A
	tap := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tap0"}, Mode: netlink.TUNTAP_MODE_TAP}
	if err := a.Do(func() error { return netlink.LinkAdd(tap) }); err != nil {
		testenv.Skipf(t, "no tap device: %v", err)
	}
	d := openIn(t, a, "tap0")
	expect := func(want nic.Coalescing) {
		t.Helper()
		if got := must(d.Coalescing())(t); got != want {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
	must(d.SetCoalescing(nic.Coalescing{RxFrames: 3}))(t)
	restore := must(d.SetCoalescing(nic.Coalescing{RxFrames: 32}))(t)
	if _, err := d.SetCoalescing(nic.Coalescing{RxUsecs: 50}); !errors.Is(err, nic.ErrRefused) {
		t.Errorf("rx-usecs: %v", err)
	}
	expect(nic.Coalescing{RxFrames: 32})
	check(t, a.Do(func() error { return netlink.LinkSetName(tap, "renamed") }))
	check(t, restore())
	expect(nic.Coalescing{RxFrames: 3})
}

func TestDeferral(t *testing.T) {
	want := nic.Deferral{Polls: 2, Timeout: 200 * time.Microsecond}
	a := testenv.Pair(t, netlab.Options{Queues: 2}).A
	d := openIn(t, a, a.Dev)
	apply := func() nic.Restore {
		return testenv.In(t, a, func() (nic.Restore, error) { return d.DeferInterrupts(want) })
	}
	sysfs := func() string { return testenv.In(t, a, d.SysfsDeferral) }

	restore := apply() // an idle veth has no NAPI instance
	if got := sysfs(); got != "2 200000" {
		t.Errorf("sysfs has %q", got)
	}
	check(t, restore())
	check(t, restore())
	if got := sysfs(); got != "0 0" {
		t.Errorf("sysfs was restored to %q", got)
	}

	must(d.SetOffloads(map[string]bool{"rx-gro": true}))(t) // now it has one per queue
	before := d.NAPIDeferrals()
	if len(before) == 0 {
		t.Log("this kernel has no settings per NAPI instance")
		return
	}
	restore = apply()
	for id, got := range d.NAPIDeferrals() {
		if got != want {
			t.Errorf("NAPI %d has %+v", id, got)
		}
	}
	if got := sysfs(); got != "0 0" || len(before) != 2 {
		t.Errorf("%d instances, and sysfs has %q", len(before), got)
	}
	check(t, restore())
	if after := d.NAPIDeferrals(); !maps.Equal(before, after) {
		t.Errorf("restored %v to %v", before, after)
	}
}

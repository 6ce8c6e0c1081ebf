package route

import (
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

var otherMAC = net.HardwareAddr{2, 0, 0, 0, 0, 0x77}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// follow opens a table on h, and returns it with the latest Host.
func follow(t testing.TB, h *netlab.Host) (*Table, *atomic.Pointer[Host]) {
	host := new(atomic.Pointer[Host])
	table := testenv.In(t, h, func() (*Table, error) {
		dev, err := net.InterfaceByName(h.Dev)
		if err != nil {
			return nil, err
		}
		return Open(dev.Index, func(h Host) { host.Store(&h) })
	})
	t.Cleanup(table.Close)
	return table, host
}

func acquire(t testing.TB, table *Table, dest netip.Addr) (*Path, Route) {
	t.Helper()
	path, route, err := table.Acquire(Flow{Remote: netip.AddrPortFrom(dest, 9)})
	must(t, err)
	return path, route
}

func leadsTo(t *testing.T, path *Path, h *netlab.Host) func() bool {
	mac, err := h.MAC()
	must(t, err)
	return func() bool { return path.MACs() != nil && path.MACs().To == [6]byte(mac) }
}

func hostRoute(dest netip.Addr, index int) *netlink.Route {
	return &netlink.Route{LinkIndex: index, Dst: netlink.NewIPNet(dest.AsSlice())}
}

func bothVersions(t *testing.T, run func(t *testing.T, addr func(*netlab.Host) netip.Addr)) {
	t.Parallel()
	t.Run("IPv4", func(t *testing.T) { t.Parallel(); run(t, func(h *netlab.Host) netip.Addr { return h.IPv4 }) })
	t.Run("IPv6", func(t *testing.T) { t.Parallel(); run(t, func(h *netlab.Host) netip.Addr { return h.IPv6 }) })
}

func TestNextHopIsTheRouter(t *testing.T) {
	bothVersions(t, func(t *testing.T, addr func(*netlab.Host) netip.Addr) {
		l := testenv.Routed(t, netlab.Options{MTU: 4000})
		table, _ := follow(t, l.A)
		path, route := acquire(t, table, addr(l.B))
		if want := (Route{addr(l.A), addr(l.ToA), 4000}); route != want {
			t.Errorf("got %+v, want %+v", route, want)
		}
		eventually(t, "the router's MAC", leadsTo(t, path, l.ToA))
	})
}

func TestSuspectFindsASilentlyChangedMAC(t *testing.T) {
	bothVersions(t, func(t *testing.T, addr func(*netlab.Host) netip.Addr) {
		l := testenv.Pair(t, netlab.Options{})
		// Left alone, the kernel would now try the old MAC for far longer than we wait.
		must(t, l.A.Sysctl("net.ipv4.neigh."+l.A.Dev+".ucast_solicit", "100"))
		must(t, l.A.Sysctl("net.ipv6.neigh."+l.A.Dev+".ucast_solicit", "100"))
		table, _ := follow(t, l.A)
		path, _ := acquire(t, table, addr(l.B))
		eventually(t, "the first MAC", leadsTo(t, path, l.B))
		must(t, l.B.SetMAC(otherMAC))
		start := time.Now()
		path.Suspect()
		eventually(t, "the new MAC", leadsTo(t, path, l.B))
		t.Logf("recovered in %v", time.Since(start))
	})
}

func TestLapsedEntriesAreRenewed(t *testing.T) {
	bothVersions(t, func(t *testing.T, addr func(*netlab.Host) netip.Addr) {
		l := testenv.Pair(t, netlab.Options{})
		table, _ := follow(t, l.A)
		path, _ := acquire(t, table, addr(l.B))
		eventually(t, "the MAC", leadsTo(t, path, l.B))
		entry := &netlink.Neigh{LinkIndex: table.kernel.index, IP: addr(l.B).AsSlice(), State: netlink.NUD_STALE}
		for _, lapse := range []func(*netlink.Neigh) error{table.kernel.NeighSet, table.kernel.NeighDel} {
			must(t, lapse(entry))
			eventually(t, "renewal", func() bool {
				if path.MACs() == nil {
					t.Fatal("the MAC was forgotten")
				}
				now, err := table.kernel.neighbour(addr(l.B))
				return err == nil && now.State&(netlink.NUD_DELAY|netlink.NUD_REACHABLE) != 0
			})
		}
	})
}

func TestStaticEntryIsLeftAlone(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	table, _ := follow(t, l.A)
	must(t, table.kernel.NeighSet(&netlink.Neigh{
		LinkIndex: table.kernel.index, IP: l.B.IPv4.AsSlice(), State: netlink.NUD_PERMANENT, HardwareAddr: otherMAC,
	}))
	path, _ := acquire(t, table, l.B.IPv4)
	if macs := path.MACs(); macs == nil || macs.To != [6]byte(otherMAC) {
		t.Fatalf("MACs %v", macs)
	}
	path.Suspect()
	table.tendNeighbours(true)
	if entry, err := table.kernel.neighbour(l.B.IPv4); err != nil || entry.State != netlink.NUD_PERMANENT {
		t.Errorf("the entry became %+v, %v", entry, err)
	}
}

func TestRouteChangesAreFollowed(t *testing.T) {
	bothVersions(t, func(t *testing.T, addr func(*netlab.Host) netip.Addr) {
		l := testenv.Bridged(t, 3, netlab.Options{})
		table, _ := follow(t, l.A)
		path, _ := acquire(t, table, addr(l.B))
		eventually(t, "the direct hop", leadsTo(t, path, l.B))

		detour := hostRoute(addr(l.B), table.kernel.index)
		detour.Gw, detour.MTU = addr(l.Hosts[2]).AsSlice(), 1300
		must(t, table.kernel.RouteAdd(detour))
		eventually(t, "the gateway", leadsTo(t, path, l.Hosts[2]))
		if same, route := acquire(t, table, addr(l.B)); same != path || route.MTU != 1300 {
			t.Errorf("shared %v, %+v", same == path, route)
		}

		must(t, table.kernel.RouteDel(detour))
		block := hostRoute(addr(l.B), 0)
		block.Type = unix.RTN_UNREACHABLE
		must(t, table.kernel.RouteAdd(block))
		eventually(t, "the route to go", func() bool { return !path.Routed() && path.MACs() == nil })
		must(t, table.kernel.RouteDel(block))
		eventually(t, "the direct hop again", leadsTo(t, path, l.B))
	})
}

func TestHostChangesAreFollowed(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	table, host := follow(t, l.A)
	if got := host.Load().Addresses; !slices.Contains(got, l.A.IPv6) || slices.ContainsFunc(got, netip.Addr.IsLoopback) {
		t.Errorf("addresses %v", got)
	}
	path, _ := acquire(t, table, l.B.IPv4)
	eventually(t, "the MAC", leadsTo(t, path, l.B))
	extra := netip.MustParsePrefix("198.19.9.9/24")
	must(t, errors.Join(l.A.AddAddress(extra), l.A.SetMTU(1400), l.A.SetMAC(otherMAC)))
	eventually(t, "the changes", func() bool {
		h := host.Load()
		return slices.Contains(h.Addresses, extra.Addr()) && h.MTU == 1400 && h.MAC == [6]byte(otherMAC) && path.MACs().From == h.MAC
	})
	must(t, l.A.Remove())
	select {
	case <-table.Gone():
	case <-time.After(20 * time.Second):
		t.Fatal("the removal went unnoticed")
	}
}

func TestUnusableDestinations(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	table, _ := follow(t, l.A)
	other := &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "other", Flags: net.FlagUp}, PeerName: "peer"}
	must(t, l.A.Do(func() error { return netlink.LinkAdd(other) }))
	elsewhere := netip.MustParseAddr("198.19.1.1")
	must(t, table.kernel.RouteAdd(hostRoute(elsewhere, other.Index)))
	for dest, want := range map[netip.Addr]error{
		l.A.IPv4: ErrLocal, l.A.IPv6: ErrLocal, netip.IPv6Loopback(): ErrLocal,
		elsewhere: ErrOtherInterface, elsewhere.Next(): unix.ENETUNREACH,
	} {
		if _, _, err := table.Acquire(Flow{Remote: netip.AddrPortFrom(dest, 9)}); !errors.Is(err, want) {
			t.Errorf("%v: got %v, want %v", dest, err, want)
		}
	}
	for want, e := range map[string]struct{ source, dest netip.Addr }{
		"IP versions": {l.A.IPv4, l.B.IPv6}, "zone": {dest: netip.MustParseAddr("fe80::1%none")},
		"single host": {l.A.IPv4, netip.MustParseAddr("255.255.255.255")},
	} {
		if _, _, err := table.Acquire(Flow{Local: netip.AddrPortFrom(e.source, 9), Remote: netip.AddrPortFrom(e.dest, 9)}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: %v", e, err)
		}
	}
}

func TestManyFlowsShareAndLeaveNothing(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	table, _ := follow(t, l.A)
	_, far, _ := net.ParseCIDR("198.19.0.0/16")
	must(t, table.kernel.RouteAdd(&netlink.Route{Dst: far, Gw: l.B.IPv4.AsSlice()}))
	sizes := func() [2]int {
		table.mu.Lock()
		defer table.mu.Unlock()
		return [2]int{len(table.paths), len(table.neighbours)}
	}
	goroutines, paths := runtime.NumGoroutine(), make([]*Path, 2000)
	for i := range paths {
		paths[i], _ = acquire(t, table, netip.AddrFrom4([4]byte{198, 19, 1, byte(i % 200)}))
	}
	if sizes() != [2]int{200, 1} || runtime.NumGoroutine() > goroutines {
		t.Errorf("%v paths and neighbours, %d more goroutines", sizes(), runtime.NumGoroutine()-goroutines)
	}
	for _, path := range paths {
		path.Release()
	}
	eventually(t, "an empty table", func() bool { return sizes() == [2]int{} })
}

func BenchmarkAcquire(b *testing.B) {
	l := testenv.Pair(b, netlab.Options{})
	table, _ := follow(b, l.A)
	b.ReportAllocs()
	for b.Loop() {
		path, _ := acquire(b, table, l.B.IPv4)
		path.Release()
	}
}

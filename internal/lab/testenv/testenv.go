// Package testenv gives tests what they need from the machine, or skips them
// with the reason. With XDPUDT_TEST_STRICT=1 in the environment, as in CI, a
// skip is a failure.
package testenv

import (
	"os"
	"os/exec"
	"sync"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
)

// Skipf skips a test for something that the machine lacks.
func Skipf(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv("XDPUDT_TEST_STRICT") == "1" {
		t.Fatalf("XDPUDT_TEST_STRICT forbids this skip: "+format, args...)
	}
	t.Skipf(format, args...)
}

var labAvailable = sync.OnceValue(netlab.Available)

// NeedRoot skips the test unless it can make network namespaces and veth pairs.
func NeedRoot(t testing.TB) {
	t.Helper()
	if err := labAvailable(); err != nil {
		Skipf(t, "needs root on Linux: %v", err)
	}
}

var xdpAvailable = sync.OnceValue(func() error {
	l, err := netlab.NewEmulated(netlab.WireConfig{})
	if err != nil {
		return err
	}
	return l.Close()
})

// NeedXDP is NeedRoot for a test that also loads XDP programs and opens AF_XDP
// sockets, which some containers and kernels do not allow even to root.
func NeedXDP(t testing.TB) {
	t.Helper()
	NeedRoot(t)
	if err := xdpAvailable(); err != nil {
		Skipf(t, "needs XDP and AF_XDP: %v", err)
	}
}

// NeedProgram returns the path of a program, or skips the test.
func NeedProgram(t testing.TB, name, debianPackage string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Skipf(t, "needs %s (apt-get install %s)", name, debianPackage)
	}
	return path
}

// Pair is netlab.NewPair for the length of a test.
func Pair(t testing.TB, opt netlab.Options) *netlab.Lab {
	t.Helper()
	return open(t, func() (*netlab.Lab, error) { return netlab.NewPair(opt) })
}

// Routed is netlab.NewRouted for the length of a test.
func Routed(t testing.TB, opt netlab.Options) *netlab.Lab {
	t.Helper()
	return open(t, func() (*netlab.Lab, error) { return netlab.NewRouted(opt) })
}

// Bridged is netlab.NewBridged for the length of a test.
func Bridged(t testing.TB, hosts int, opt netlab.Options) *netlab.Lab {
	t.Helper()
	return open(t, func() (*netlab.Lab, error) { return netlab.NewBridged(hosts, opt) })
}

// Emulated is netlab.NewEmulated for the length of a test. It logs the wire's
// counters if the test fails.
func Emulated(t testing.TB, cfg netlab.WireConfig) *netlab.Lab {
	t.Helper()
	NeedXDP(t)
	l := open(t, func() (*netlab.Lab, error) { return netlab.NewEmulated(cfg) })
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("wire: %+v", l.Wire.Stats())
		}
	})
	return l
}

func open(t testing.TB, build func() (*netlab.Lab, error)) *netlab.Lab {
	t.Helper()
	NeedRoot(t)
	l, err := build()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := l.Close(); err != nil {
			t.Error(err)
		}
	})
	return l
}

// In returns what f makes inside a host, and fails the test on an error.
func In[T any](t testing.TB, h *netlab.Host, f func() (T, error)) T {
	t.Helper()
	var made T
	if err := h.Do(func() (err error) {
		made, err = f()
		return err
	}); err != nil {
		t.Fatal(err)
	}
	return made
}

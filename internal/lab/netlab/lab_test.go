package netlab_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

const patience = 20 * time.Second

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// udpPair returns a socket in from that is connected to one at addr in to.
func udpPair(t testing.TB, from, to *netlab.Host, addr netip.Addr) (tx, rx *net.UDPConn) {
	t.Helper()
	rx = testenv.In(t, to, func() (*net.UDPConn, error) {
		return net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
	})
	t.Cleanup(func() { rx.Close() })
	tx = testenv.In(t, from, func() (*net.UDPConn, error) { return net.DialUDP("udp", nil, rx.LocalAddr().(*net.UDPAddr)) })
	t.Cleanup(func() { tx.Close() })
	must(t, errors.Join(rx.SetReadBuffer(4<<20), rx.SetDeadline(time.Now().Add(patience)), tx.SetDeadline(time.Now().Add(patience))))
	return tx, rx
}

// reach checks that the very first datagram arrives, over both IP versions.
func reach(t *testing.T, from, to *netlab.Host, size int) {
	t.Helper()
	for _, addr := range []netip.Addr{to.IPv4, to.IPv6} {
		tx, rx := udpPair(t, from, to, addr)
		_, err := tx.Write(make([]byte, size))
		must(t, err)
		if n, err := rx.Read(make([]byte, size+1)); n != size {
			t.Fatalf("%s got %d bytes of %d: %v", addr, n, size, err)
		}
	}
}

func TestTopologies(t *testing.T) {
	opt := netlab.Options{MTU: 9000, Queues: 2}
	for name, build := range map[string]func(*testing.T) *netlab.Lab{
		"pair":    func(t *testing.T) *netlab.Lab { return testenv.Pair(t, opt) },
		"routed":  func(t *testing.T) *netlab.Lab { return testenv.Routed(t, opt) },
		"bridged": func(t *testing.T) *netlab.Lab { return testenv.Bridged(t, 3, opt) },
	} {
		t.Run(name, func(t *testing.T) {
			l := build(t)
			for _, h := range l.Hosts[1:] {
				reach(t, l.A, h, 8000)
				reach(t, h, l.A, 8000)
			}
			must(t, l.A.SetUp(false))
			must(t, l.A.SetUp(true))
			reach(t, l.A, l.B, 100)
		})
	}
}

func TestDeviceChanges(t *testing.T) {
	l := testenv.Routed(t, netlab.Options{})
	mac := net.HardwareAddr{2, 0, 0, 0, 0, 7}
	must(t, errors.Join(l.A.SetMAC(mac), l.A.SetMTU(1400), l.A.SetOffloads(false)))
	find := func() (*net.Interface, error) { return net.InterfaceByName(l.A.Dev) }
	if got := testenv.In(t, l.A, find); got.MTU != 1400 || got.HardwareAddr.String() != mac.String() {
		t.Errorf("the interface is %+v", got)
	}
	for _, rate := range []float64{1e6, 1e9, 10e9} {
		must(t, l.ToB.Shape(rate, 0, 100*time.Millisecond))
		reach(t, l.ToB, l.B, 1452)
	}
	must(t, l.A.Remove())
	if err := l.ToA.SetMTU(1300); err == nil {
		t.Error("the other end of a removed pair is still there")
	}
}

func TestDoComesHome(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	where := func() (string, error) { return os.Readlink("/proc/thread-self/ns/net") }
	must(t, l.A.Do(func() error {
		before, _ := where()
		inner := testenv.In(t, l.B, where)
		if after, err := where(); err != nil || after != before || inner == before {
			t.Errorf("went from %s to %s to %s: %v", before, inner, after, err)
		}
		return nil
	}))
	must(t, l.Close())
	if err := l.A.Do(func() error { return nil }); err == nil {
		t.Error("entered a closed lab")
	}
}

// The child inherits the pipe, so the pipe ends only when the child has.
func TestChildDiesWithKilledParent(t *testing.T) {
	if os.Getenv("LAB_TEST_PARENT") != "" {
		child := exec.Command("sleep", "60")
		child.Stdout = os.Stdout
		must(t, testenv.Pair(t, netlab.Options{}).A.Start(child))
		fmt.Println("started")
		must(t, child.Wait())
		return
	}
	testenv.NeedRoot(t)
	r, w, err := os.Pipe()
	must(t, err)
	defer r.Close()
	parent := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env, parent.Stdout = append(os.Environ(), "LAB_TEST_PARENT=1"), w
	must(t, errors.Join(parent.Start(), w.Close(), r.SetDeadline(time.Now().Add(patience))))
	if line, err := bufio.NewReader(r).ReadString('\n'); line != "started\n" {
		t.Errorf("the parent said %q: %v", line, err)
	}
	must(t, parent.Process.Kill())
	_ = parent.Wait()
	_, err = io.ReadAll(r)
	must(t, err)
}

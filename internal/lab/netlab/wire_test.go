package netlab_test

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// sendTCP moves seeded bytes from A to B by kernel TCP, and checks them.
func sendTCP(t *testing.T, l *netlab.Lab, to netip.Addr, size int) {
	t.Helper()
	listener := testenv.In(t, l.B, func() (net.Listener, error) { return net.Listen("tcp", netip.AddrPortFrom(to, 0).String()) })
	defer listener.Close()
	tx := testenv.In(t, l.A, func() (net.Conn, error) { return net.DialTimeout("tcp", listener.Addr().String(), patience) })
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	go func() {
		defer tx.Close()
		_, _ = tx.Write(data) // a failure shows at the receiver
	}()
	rx, err := listener.Accept()
	must(t, err)
	defer rx.Close()
	must(t, rx.SetDeadline(time.Now().Add(patience)))
	if got, err := io.ReadAll(rx); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("received %d bytes of %d: %v", len(got), size, err)
	}
}

func TestWireCarriesKernelTCP(t *testing.T) {
	for _, mtu := range []int{1500, 9000} {
		const rate, size = 200e6, 2 << 20
		l := testenv.Emulated(t, netlab.WireConfig{BitsPerSecond: rate, RTT: 2 * time.Millisecond, Loss: 0.02, Reorder: 0.02, MTU: mtu})
		start := time.Now()
		sendTCP(t, l, l.B.IPv4, size)
		sendTCP(t, l, l.B.IPv6, size)
		if took := time.Since(start).Seconds(); took < 2*size*8/rate {
			t.Errorf("the transfer beat the wire's rate: %.3f s", took)
		}
		if s := l.Wire.Stats(); s.Forward.Lost == 0 || s.Forward.Reordered == 0 || s.Reverse.Lost != 0 || s.Forward.DeliveredBytes < 2*size {
			t.Errorf("MTU %d: %+v", mtu, s)
		}
	}
}

func TestWireDelayOutageAndCapture(t *testing.T) {
	const rtt = 60 * time.Millisecond
	l := testenv.Emulated(t, netlab.WireConfig{RTT: rtt})
	var file bytes.Buffer
	stop := l.Wire.Capture(&file)
	tx, rx := udpPair(t, l.A, l.B, l.B.IPv4)
	send := func(text string) {
		_, err := tx.Write([]byte(text))
		must(t, err)
	}
	expect := func(text string) {
		buf := make([]byte, 100)
		if n, err := rx.Read(buf); string(buf[:n]) != text {
			t.Fatalf("received %q, want %q: %v", buf[:n], text, err)
		}
	}
	start := time.Now()
	send("first")
	expect("first")
	if took := time.Since(start); took < rtt/2 {
		t.Errorf("crossed in %v", took)
	}

	must(t, l.Wire.Update(func(c *netlab.WireConfig) { c.Outage = true }))
	send("lost")
	for l.Wire.Stats().Forward.Blocked == 0 && time.Since(start) < patience {
		time.Sleep(time.Millisecond)
	}
	must(t, l.Wire.Update(func(c *netlab.WireConfig) { c.Outage = false }))
	send("last")
	expect("last")

	must(t, stop())
	reader, err := pcapgo.NewReader(&file)
	must(t, err)
	mac, err := l.A.MAC()
	must(t, err)
	for {
		frame, _, err := reader.ReadPacketData()
		must(t, err)
		if bytes.HasSuffix(frame, []byte("last")) && bytes.Equal(frame[6:12], mac) {
			return
		}
	}
}

func TestDropAtRandom(t *testing.T) {
	testenv.NeedXDP(t)
	l := testenv.Routed(t, netlab.Options{})
	reach(t, l.A, l.B, 1)
	tx, rx := udpPair(t, l.A, l.B, l.B.IPv4)
	loss, err := l.ToA.DropAtRandom(0.5)
	must(t, err)
	for range 400 {
		_, err := tx.Write([]byte{0})
		must(t, err)
	}
	must(t, loss.Close())
	_, err = tx.Write([]byte{1})
	must(t, err)
	arrived := 0
	for last := []byte{0}; last[0] == 0; arrived++ {
		_, err := rx.Read(last)
		must(t, err)
	}
	if arrived < 120 || arrived > 280 { // eight standard deviations
		t.Errorf("%d of 400 arrived", arrived)
	}
}

package libudt_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// exchange runs the peer against itself, which shows that the C++ and the Go
// halves agree, and that a failure against xdpudt is not the peer's.
func exchange(t *testing.T, opt libudt.Options) (sent, received libudt.Result) {
	l := testenv.Pair(t, netlab.Options{})
	rx, tx := opt, opt
	rx.Role, rx.Job, rx.Local = libudt.Listen, libudt.Receive, netip.AddrPortFrom(l.B.IPv4, 9000)
	tx.Role, tx.Job, tx.Local, tx.Remote = libudt.Connect, libudt.Send, netip.AddrPortFrom(l.A.IPv4, 0), rx.Local
	receiver := testenv.Libudt(t, l.B, rx)
	return testenv.Libudt(t, l.A, tx)(), receiver()
}

func TestStream(t *testing.T) {
	opt := libudt.Options{Seed: 5, Bytes: 1_200_001}
	sent, received := exchange(t, opt)
	if want := libudt.Hash(opt.Stream()); sent.Hash != want || received.Hash != want || received.Bytes != opt.Bytes {
		t.Errorf("sent %+v and received %+v, want hash %d", sent, received, want)
	}
}

func TestMessages(t *testing.T) {
	opt := libudt.Options{Seed: 6, Messages: 20, MessageBytes: 5000, InOrder: true}
	sent, _ := exchange(t, opt)
	var want []uint64
	for _, message := range opt.Series() {
		want = append(want, libudt.Hash(message))
	}
	if !slices.Equal(sent.Messages, want) {
		t.Errorf("sent %v, want %v", sent.Messages, want)
	}
}

package testenv

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
)

// NeedLibudt skips the test unless the libudt peer can be built.
func NeedLibudt(t testing.TB) {
	t.Helper()
	if _, err := libudt.Program(); errors.Is(err, libudt.ErrMissing) {
		Skipf(t, "%v", err)
	} else if err != nil {
		t.Fatal(err)
	}
}

// Libudt starts a libudt peer in a host, and returns once it is bound. The
// function that it returns waits for the peer's result. The peer is killed
// after a minute, or at the end of the test.
func Libudt(t testing.TB, h *netlab.Host, opt libudt.Options) (result func() libudt.Result) {
	t.Helper()
	NeedLibudt(t)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	cmd, err := opt.Command(ctx)
	if err != nil {
		t.Fatal(err)
	}
	peer, err := h.StartWorker(cmd)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(peer.Stop)
	return func() (r libudt.Result) {
		t.Helper()
		if err := peer.Report(&r); err != nil {
			t.Fatal(err)
		}
		return r
	}
}

package secure

import (
	"container/list"
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"

	"github.com/xdpudt/xdpudt"
)

// maxHandshakes bounds those in progress. One more ends the oldest, so idle
// connections cannot keep the peer out.
const maxHandshakes = 256

var errTooManyHandshakes = errors.New("too many others connected meanwhile")

// Serve calls admit for each peer of l that has the key, and refused for each
// other, until ctx or l ends. Handshakes run side by side, and so do the calls.
// All have returned when Serve does.
func (id *Identity) Serve(ctx context.Context, l *xdpudt.Listener, admit func(*Conn), refused func(net.Addr, error)) error {
	var (
		handshakes sync.WaitGroup
		mu         sync.Mutex
		pending    list.List // of context.CancelCauseFunc, oldest first
	)
	defer handshakes.Wait()
	for {
		raw, err := l.AcceptConn(ctx)
		if err != nil {
			return err
		}
		attempt, cancel := context.WithCancelCause(ctx)
		mu.Lock()
		place := pending.PushBack(cancel)
		if pending.Len() > maxHandshakes {
			pending.Remove(pending.Front()).(context.CancelCauseFunc)(errTooManyHandshakes)
		}
		mu.Unlock()
		handshakes.Go(func() {
			defer cancel(nil)
			conn, err := id.Server(attempt, raw)
			mu.Lock()
			pending.Remove(place)
			mu.Unlock()
			if err == nil {
				admit(conn)
			} else if ctx.Err() == nil {
				refused(raw.RemoteAddr(), err)
			}
		})
	}
}

// Accept returns the first peer of l that has the key.
func (id *Identity) Accept(ctx context.Context, l *xdpudt.Listener, refused func(net.Addr, error)) (*Conn, error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var first atomic.Pointer[Conn]
	err := id.Serve(ctx, l, func(c *Conn) {
		if stop(); !first.CompareAndSwap(nil, c) {
			_ = c.Raw.Abort()
		}
	}, refused)
	if c := first.Load(); c != nil {
		return c, nil
	}
	return nil, err
}

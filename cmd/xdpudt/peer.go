package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/transfer"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// peerFlags are the flags with which send and recv find their one peer.
type peerFlags struct {
	link                     linkFlags
	key                      keyFlag
	listen, quiet            bool
	dialTimeout, peerTimeout time.Duration
	windowBytes              int64
}

func (f *peerFlags) register(cmd *cobra.Command) {
	fs := cmd.Flags()
	fs.SortFlags = false
	fs.BoolVarP(&f.listen, "listen", "l", false, "wait at HOST:PORT for one peer; an empty HOST means every address")
	fs.BoolVarP(&f.quiet, "quiet", "q", false, "print only warnings and errors")
	f.key.register(fs)
	fs.VarP(units.SizeFlag(&f.windowBytes), "window", "w", "bound this end's buffers (default 512M)")
	f.dialTimeout, f.peerTimeout = xdpudt.DefaultDialTimeout, xdpudt.DefaultPeerTimeout
	fs.Var(units.DurationFlag(&f.dialTimeout, time.Millisecond), "connect-timeout", "how long to try to reach the peer")
	fs.Var(units.DurationFlag(&f.peerTimeout, 0), "peer-timeout", "the silence after which the peer counts as lost")
	f.link.register(cmd)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) < 1 || len(args) > 2 {
			return usageError(cmd, fmt.Errorf("%s takes HOST:PORT and at most one FILE", cmd.Name()))
		}
		if _, port, err := net.SplitHostPort(args[0]); err != nil || port == "" {
			return usageError(cmd, fmt.Errorf("%q is not HOST:PORT, such as example.net:9000, [fd00::1]:9000 or, with -l, :9000", args[0]))
		}
		if err := checkWindow(f.windowBytes); err != nil {
			return usageError(cmd, err)
		}
		return nil
	}
}

// fileArg returns the FILE argument, or "-" for standard input or output.
func fileArg(args []string) string {
	if len(args) < 2 {
		return "-"
	}
	return args[1]
}

// warnIfClosed warns of a standard stream that was closed when the process
// started. The Go runtime puts the null device in its place, open for both
// reading and writing. Some callers pass just that on purpose, so it is no error.
func warnIfClosed(stream *os.File, consequence string) {
	info, err := stream.Stat()
	null, nullErr := os.Stat(os.DevNull)
	if err != nil || nullErr != nil || !os.SameFile(info, null) {
		return
	}
	if flags, err := unix.FcntlInt(stream.Fd(), unix.F_GETFL, 0); err == nil && flags&unix.O_ACCMODE == unix.O_RDWR {
		warn("%s is closed or is %s: %s", stream.Name(), os.DevNull, consequence)
	}
}

// withPeer calls use with a connection to the peer.
func (f *peerFlags) withPeer(ctx context.Context, cfg *xdpudt.Config, addr string, use func(transfer.Peer) error) error {
	cfg.DialTimeout, cfg.PeerTimeout = f.dialTimeout, f.peerTimeout
	if f.windowBytes > 0 {
		cfg.BufferBytes = int(max(f.windowBytes, minWindowBytes))
	}
	local := ":0"
	if f.listen {
		local = addr
	}
	if f.listen && f.key.id == nil {
		// A second sender is refused, not led to think that its data is kept.
		cfg.MaxConns = 1
	}
	endpoint, err := xdpudt.Open(local, cfg)
	if err != nil {
		return err
	}
	defer endpoint.Close()
	var peer transfer.Peer
	if f.listen {
		peer, err = f.accept(ctx, endpoint)
	} else {
		peer, err = f.dial(ctx, endpoint, addr)
	}
	if err != nil {
		return err
	}
	conn := peer.Conn
	if stats := conn.Stats(); cfg.Interface != "" && stats.Path != xdpudt.PathXDP {
		if !f.listen {
			return missedXDPError(addr, cfg.Interface, stats.FallbackReason)
		}
		warn("%s is served by kernel UDP, not by AF_XDP on %s: %s", conn.RemoteAddr(), cfg.Interface, stats.FallbackReason)
	}
	if conn.Stats().Path == xdpudt.PathXDP {
		defer func() {
			if stats := conn.Stats(); stats.Paths.Detours() != "" {
				warn("not all by AF_XDP on %s: %s", cfg.Interface, strings.TrimSuffix(stats.Paths.Detours()+": "+stats.FallbackReason, ": "))
			}
		}()
	}
	return use(peer)
}

func (f *peerFlags) dial(ctx context.Context, endpoint *xdpudt.Endpoint, addr string) (transfer.Peer, error) {
	conn, err := endpoint.Dial(ctx, addr)
	if err != nil || f.key.id == nil {
		return transfer.Peer{Conn: conn, Stream: conn}, err
	}
	layer, err := f.key.id.Client(ctx, conn)
	if err != nil {
		return transfer.Peer{}, fmt.Errorf("%s: %w", addr, err)
	}
	return transfer.Peer{Conn: conn, Stream: layer}, nil
}

func (f *peerFlags) accept(ctx context.Context, endpoint *xdpudt.Endpoint) (transfer.Peer, error) {
	listener, err := endpoint.Listen()
	if err != nil {
		return transfer.Peer{}, err
	}
	defer listener.Close()
	if !f.quiet {
		warn("listening on %s", listener.Addr())
	}
	if f.key.id == nil {
		conn, err := listener.AcceptConn(ctx)
		return transfer.Peer{Conn: conn, Stream: conn}, err
	}
	layer, err := f.key.id.Accept(ctx, listener, warnOfRefusal)
	if err != nil {
		return transfer.Peer{}, err
	}
	return transfer.Peer{Conn: layer.Raw, Stream: layer}, nil
}

// interruptible returns when open does, or when ctx ends: opening a FIFO waits
// for its other end.
func interruptible[T any](ctx context.Context, open func() (*T, error)) (*T, error) {
	var opened *T
	done := make(chan error, 1)
	go func() {
		var err error
		opened, err = open()
		done <- err
	}()
	select {
	case err := <-done:
		return opened, err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

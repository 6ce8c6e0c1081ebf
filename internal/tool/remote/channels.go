package remote

import (
	"context"
	"io"
	"sync/atomic"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/multipath"
	"github.com/xdpudt/xdpudt/internal/tool/mux"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

// channels are one end's streams, and what carries them.
type channels struct {
	mux *mux.Mux
	// paths is nil with a peer of baseProtocol.
	paths *multipath.Conn
	// conn is the latest connection over UDP.
	conn atomic.Pointer[secure.Conn]
}

// startChannels takes ssh's channel and the rate from pathConfig, and the rest from muxConfig.
func startChannels(ctx context.Context, peer hello, pathConfig multipath.Config, muxConfig mux.Config) *channels {
	if !peer.multipath() {
		muxConfig.ControlIn, muxConfig.ControlOut = pathConfig.SSHIn, pathConfig.SSHOut
		muxConfig.ControlBitsPerSecond, muxConfig.Heartbeats = pathConfig.BitsPerSecond, true
		return &channels{mux: mux.Start(ctx, muxConfig)}
	}
	paths := multipath.Start(ctx, pathConfig)
	muxConfig.ControlIn, muxConfig.ControlOut = paths.Control(), paths.Control()
	c := &channels{mux: mux.Start(ctx, muxConfig), paths: paths}
	c.mux.Attach(paths)
	return c
}

// attach puts conn to use. The context ends when conn has failed and another
// may take its place, so never with a peer of baseProtocol.
func (c *channels) attach(conn *secure.Conn) context.Context {
	c.conn.Store(conn)
	if c.paths == nil {
		c.mux.Attach(conn)
		return context.Background()
	}
	return c.paths.Attach(&udpConn{Conn: conn})
}

// allowSSH lets bulk data take ssh's channel. Only the client calls it.
func (c *channels) allowSSH() {
	if c.paths != nil {
		c.paths.Open()
	} else if c.conn.Load() == nil {
		c.mux.Open()
	}
}

func (c *channels) bytesByPath() (overUDP, overSSH int64) {
	if c.paths == nil {
		return 0, 0
	}
	return c.paths.Bytes()
}

// Warner tells the user something.
type Warner func(format string, args ...any)

func (warn Warner) ofKernelUDP(conn *secure.Conn, dev string) {
	if stats := conn.Raw.Stats(); dev != "" && stats.Path != xdpudt.PathXDP {
		warn("%s is served by kernel UDP, not by AF_XDP on %s: %s", conn.RemoteAddr(), dev, stats.FallbackReason)
	}
}

type sinks = [mux.Stderr + 1]io.WriteCloser

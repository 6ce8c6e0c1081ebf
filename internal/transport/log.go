package transport

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

const (
	// logWait is how long a record holds up the call that it tells of.
	logWait = 50 * time.Millisecond
	// maxLateRecords may wait for a handler. Further ones are dropped.
	maxLateRecords = 1024
)

// detachedHandler keeps a handler that blocks or panics from taking a
// connection, or a call that waits for one, with it.
// None of its methods runs on the caller's goroutine.
type detachedHandler struct {
	inner func() slog.Handler
	late  *atomic.Int32
}

// Detach returns a logger for a Config, which discards everything if l is nil.
func Detach(l *slog.Logger) *slog.Logger {
	if l == nil {
		return slog.New(slog.DiscardHandler)
	}
	return slog.New(detachedHandler{l.Handler, new(atomic.Int32)})
}

func (detachedHandler) Enabled(context.Context, slog.Level) bool { return true }

func (h detachedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return detachedHandler{func() slog.Handler { return h.inner().WithAttrs(attrs) }, h.late}
}

func (h detachedHandler) WithGroup(name string) slog.Handler {
	return detachedHandler{func() slog.Handler { return h.inner().WithGroup(name) }, h.late}
}

func (h detachedHandler) Handle(ctx context.Context, r slog.Record) error {
	late := h.late.Load()
	if late >= maxLateRecords {
		return nil
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() { _ = recover() }()
		if inner := h.inner(); inner.Enabled(ctx, r.Level) {
			_ = inner.Handle(ctx, r)
		}
	}()
	if late == 0 {
		select {
		case <-done:
			return nil
		case <-time.After(logWait):
		}
	}
	h.late.Add(1)
	go func() {
		<-done
		h.late.Add(-1)
	}()
	return nil
}

func (e *Endpoint) logs() bool { return e.cfg.Logger.Handler() != slog.DiscardHandler }

func (c *Conn) logger() *slog.Logger {
	return c.endpoint.cfg.Logger.With("local", c.local.AddrPort(), "remote", c.remote.AddrPort())
}

// logOpened runs outside the loop, which a slow log must not hold up.
func (c *Conn) logOpened(extended bool) {
	c.mu.Lock()
	fallback := c.route.fallback
	path := "udp"
	if c.route.bypasses() {
		path = "xdp"
	}
	c.mu.Unlock()
	c.logger().Debug("connection opened", "path", path, "extended", extended)
	if fallback != nil && c.endpoint.fallback == nil {
		c.logger().Info("connection uses kernel UDP", "reason", fallback)
	}
}

func (c *Conn) logClosed(stats *engine.Stats, failure, undelivered error) {
	log := c.logger().With("sent_bytes", stats.BytesAcked, "received_bytes", stats.BytesReceived, "resent_packets", stats.PacketsResent)
	switch {
	case undelivered != nil:
		log.Warn("connection failed", "error", undelivered)
	case failure != nil:
		log.Warn("connection failed", "error", failure)
	default:
		log.Debug("connection closed")
	}
}

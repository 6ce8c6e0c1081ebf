package main

import (
	"context"
	"log/slog"
)

// interfaceWarnings prints those of the library's warnings that name the interface.
// They say that AF_XDP does less than was asked, which no error would.
type interfaceWarnings struct{}

func (interfaceWarnings) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn
}
func (h interfaceWarnings) WithAttrs([]slog.Attr) slog.Handler { return h }
func (h interfaceWarnings) WithGroup(string) slog.Handler      { return h }

func (interfaceWarnings) Handle(_ context.Context, r slog.Record) error {
	attrs := map[string]string{}
	for a := range r.Attrs {
		attrs[a.Key] = a.Value.String()
	}
	if dev := attrs["interface"]; dev != "" {
		warn("%s: %s: %s", dev, r.Message, attrs["reason"])
	}
	return nil
}

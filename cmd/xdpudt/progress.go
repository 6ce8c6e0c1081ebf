package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/xdpudt/xdpudt/internal/udt/units"
)

const progressPeriod = 200 * time.Millisecond

// showProgress keeps a line on standard error up to date, if that is a terminal
// which the data does not use. A total of 0 is unknown. hide draws the last line.
func (f *peerFlags) showProgress(data *os.File, total int64, moved func() uint64) (hide func()) {
	if f.quiet || !isTerminal(os.Stderr) || isTerminal(data) {
		return func() {}
	}
	began := time.Now()
	draw := func(bytes int64, bitsPerSecond float64) {
		width, _, err := term.GetSize(int(os.Stderr.Fd()))
		if err != nil || width <= 0 {
			width = 80
		}
		fmt.Fprintf(os.Stderr, "\r%s\x1b[K", progressLine(bytes, total, bitsPerSecond, time.Since(began), width-1))
	}
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		var last int64
		var rate float64
		for tick := time.Tick(progressPeriod); ; {
			select {
			case <-tick:
			case <-stop:
				return
			}
			bytes := int64(moved())
			recent := 8 * float64(bytes-last) / progressPeriod.Seconds()
			if last == 0 {
				rate = recent
			}
			rate, last = rate+(recent-rate)/4, bytes
			draw(bytes, rate)
		}
	}()
	return func() {
		close(stop)
		<-stopped
		bytes := int64(moved())
		draw(bytes, 8*float64(bytes)/time.Since(began).Seconds())
		fmt.Fprintln(os.Stderr)
	}
}

// isTerminal avoids File.Fd, which would make a pipe blocking.
func isTerminal(f *os.File) (is bool) {
	if raw, err := f.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { is = term.IsTerminal(int(fd)) }) // a closed file is no terminal
	}
	return is
}

// progressLine fits a bar and figures into width columns. Without a total, the
// bar's marker only moves.
func progressLine(bytes, total int64, bitsPerSecond float64, elapsed time.Duration, width int) string {
	figures := fmt.Sprintf(" %9s %12s %7v", units.FormatSize(bytes), units.FormatRate(bitsPerSecond), elapsed.Round(time.Second))
	share := min(float64(bytes)/float64(max(total, 1)), 1)
	if total > 0 {
		left := ""
		if bytes < total && bitsPerSecond >= 1e3 {
			left = fmt.Sprint(time.Duration(min(8*float64(total-bytes)/bitsPerSecond, 1e6))*time.Second, " left")
		}
		figures = fmt.Sprintf(" %3d%%%s %13s", int(100*share), figures, left)
	}
	const marker = "<=>"
	room := min(width-len(figures)-2, 40)
	if room <= len(marker) {
		return figures[:min(len(figures), max(width, 0))]
	}
	bar := strings.Repeat("=", int(share*float64(room)))
	if total == 0 {
		bar = strings.Repeat(" ", int(elapsed/progressPeriod)%(room-len(marker)+1)) + marker
	}
	return fmt.Sprintf("[%-*s]%s", room, bar, figures)
}

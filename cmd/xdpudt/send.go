package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/sshargs"
	"github.com/xdpudt/xdpudt/internal/tool/transfer"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

type sendFlags struct {
	peerFlags
	controller controllerFlag
	rate       xdpudt.BitRate
	patience   time.Duration
}

func newSendCommand() *cobra.Command {
	f := &sendFlags{patience: 10 * time.Second}
	cmd := &cobra.Command{
		Use:   "send [-l] HOST:PORT [FILE]",
		Short: "Send a file, or standard input, as one UDT stream",
		Long: `Send FILE, or standard input, as one plain UDT stream.

The peer may be "xdpudt recv" or any UDT 4 program. The exit status is 0 only
once every byte is acknowledged. The stream is encrypted only with --key.
For directories, and to resume, see "xdpudt ssh".`,
		Example: `  xdpudt send HOST:9000 big.iso
  tar c data | xdpudt send -b 2G HOST:9000
  xdpudt send -l --dev eth0 :9000 big.iso`,
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd.Context(), args[0], fileArg(args)) },
	}
	cmd.Flags().VarP(units.RateFlag(&f.rate), "bitrate", "b", "the most bits per second to send, such as 500M")
	f.controller.register(cmd)
	cmd.Flags().Var(units.DurationFlag(&f.patience, 0), "confirm-timeout", "how long an xdpudt peer may take to store what it has acknowledged")
	f.register(cmd)
	return cmd
}

func (f *sendFlags) run(ctx context.Context, addr, path string) error {
	src := os.Stdin
	if path != "-" {
		var err error
		if src, err = interruptible(ctx, func() (*os.File, error) { return os.Open(path) }); err != nil {
			return err
		}
		defer src.Close()
	}
	warnIfClosed(src, "the stream will be empty")
	size, err := bytesLeft(src)
	if err != nil {
		return err
	}
	return f.link.run(func(cfg *xdpudt.Config) error {
		cfg.Controller, cfg.MaxRate = f.controller.factory, f.rate
		return f.withPeer(ctx, cfg, addr, func(peer transfer.Peer) error {
			hide := f.showProgress(src, size, func() uint64 { return peer.Conn.Stats().BytesAcked })
			unconfirmed, err := transfer.Send(ctx, peer, src, f.patience)
			hide()
			if unconfirmed && f.patience > 0 {
				warn("every byte has arrived, but after %v the peer has not said that it stored them (--confirm-timeout)", f.patience)
			}
			return err
		})
	})
}

// bytesLeft returns what remains to be read, or 0 if that is unknown.
func bytesLeft(f *os.File) (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	if info.IsDir() {
		return 0, fmt.Errorf("%s is a directory: copy it with rsync -a -e 'xdpudt ssh' %s HOST:, or pipe it through tar", f.Name(), sshargs.Quote(f.Name()))
	}
	if at, err := f.Seek(0, io.SeekCurrent); err == nil && info.Mode().IsRegular() {
		return max(info.Size()-at, 0), nil
	}
	return 0, nil
}

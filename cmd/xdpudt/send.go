package main

import (
	"context"
	"fmt"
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
once every byte is acknowledged. If FILE changes while it is read, both ends
fail. The stream is encrypted only with --key. For directories, and to resume,
see "xdpudt ssh".`,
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
	if info, err := src.Stat(); err == nil && info.IsDir() {
		return fmt.Errorf("%s is a directory: copy it with rsync -a -e 'xdpudt ssh' %s HOST:, or pipe it through tar", src.Name(), sshargs.Quote(src.Name()))
	}
	source, err := transfer.NewSource(src)
	if err != nil {
		return err
	}
	return f.link.run(func(cfg *xdpudt.Config) error {
		cfg.Controller, cfg.MaxRate = f.controller.factory, f.rate
		return f.withPeer(ctx, cfg, addr, func(peer transfer.Peer) error {
			hide := f.showProgress(src, source.Bytes(), func() uint64 { return peer.Conn.Stats().BytesAcked })
			unconfirmed, err := transfer.Send(ctx, peer, source, f.patience)
			hide()
			if unconfirmed && f.patience > 0 {
				warn("every byte has arrived, but after %v the peer has not said that it stored them (--confirm-timeout)", f.patience)
			}
			return err
		})
	})
}

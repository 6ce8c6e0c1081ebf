package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/outfile"
	"github.com/xdpudt/xdpudt/internal/tool/sshargs"
	"github.com/xdpudt/xdpudt/internal/tool/transfer"
)

func newRecvCommand() *cobra.Command {
	f := new(peerFlags)
	cmd := &cobra.Command{
		Use:   "recv [-l] HOST:PORT [FILE]",
		Short: "Receive one UDT stream into a file, or to standard output",
		Long: `Receive one plain UDT stream into FILE, or to standard output.

The peer may be "xdpudt send" or any UDT 4 program. The exit status is 0 only
after an orderly end. FILE appears, or is replaced, only when it is complete, and
its blocks of zeros are holes. A device or a FIFO is written in place.`,
		Example: `  xdpudt recv -l :9000 big.iso
  xdpudt recv -l :9000 | tar x
  xdpudt recv --dev eth0 HOST:9000 big.iso`,
		RunE: func(cmd *cobra.Command, args []string) error {
			return receive(cmd.Context(), f, args[0], fileArg(args))
		},
	}
	f.register(cmd)
	return cmd
}

func receive(ctx context.Context, f *peerFlags, addr, path string) error {
	dst, err := createOutput(ctx, path)
	if err != nil {
		return err
	}
	defer dst.Discard()
	warnIfClosed(dst.Underlying(), "the data will be discarded")
	err = f.link.run(func(cfg *xdpudt.Config) error {
		return f.withPeer(ctx, cfg, addr, func(peer transfer.Peer) error {
			// The wait for the peer may have been long.
			if err := dst.Check(); err != nil {
				_ = peer.Conn.Abort()
				return err
			}
			defer f.showProgress(dst.Underlying(), 0, func() uint64 { return peer.Conn.Stats().BytesReceived })()
			return transfer.Receive(ctx, peer, dst, dst.Commit)
		})
	})
	switch saved, rescueErr := dst.Rescue(); {
	case rescueErr != nil:
		return fmt.Errorf("%w; %w", err, rescueErr)
	case saved != "":
		return fmt.Errorf("%w; the complete data is in %s", err, saved)
	}
	return err
}

func createOutput(ctx context.Context, path string) (*outfile.File, error) {
	if path == "-" {
		return outfile.Stdout()
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil, fmt.Errorf("%s is a directory: name a file, or fill it with rsync -a -e 'xdpudt ssh' HOST:DIR/ %s", path, sshargs.Quote(path))
	}
	return interruptible(ctx, func() (*outfile.File, error) { return outfile.Create(path) })
}

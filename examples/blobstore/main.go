// Blobstore is a replicated blob store on hashicorp/raft and gRPC, both over
// xdpudt. It starts three nodes, kills the leader under load, and checks that
// no acknowledged write was lost. With the argument soak it keeps causing faults,
// and checks that the clients' history is linearizable.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
)

const (
	// nodeArgument is how the program starts itself as a node.
	nodeArgument = "node"
	demoTimeout  = 2 * time.Minute
)

func main() {
	var err error
	switch args := os.Args[1:]; {
	case len(args) == 0:
		err = untilSignal(func(ctx context.Context) error { return demo(ctx, os.Stdout) }, syscall.SIGPIPE)
	case args[0] == "soak":
		err = untilSignal(func(ctx context.Context) error { return soakCommand(ctx, args[1:], os.Stdout) })
	case len(args) == 1 && args[0] == nodeArgument:
		err = runNode(os.Stdin, os.Stdout)
	default:
		err = errors.New("give no argument for the demo (AF_XDP as root, loopback UDP as anyone), or soak for a long run of faults")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "blobstore:", err)
		os.Exit(1)
	}
}

// untilSignal takes SIGPIPE as one of more, since a TCP connection raises it too.
func untilSignal(run func(context.Context) error, more ...os.Signal) error {
	ctx, stop := signal.NotifyContext(context.Background(), append(more, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)...)
	defer stop()
	err := run(ctx)
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("stopped: %w", context.Cause(ctx))
	}
	return err
}

func demo(ctx context.Context, out io.Writer) (err error) {
	ctx, cancel := context.WithTimeout(ctx, demoTimeout)
	defer cancel()
	hosts, err := netlab.NewBridged(hostCount, netlab.Options{})
	if err != nil {
		fmt.Fprintf(out, "Starting three nodes on loopback UDP, without AF_XDP: %v\n", err)
	} else {
		defer hosts.Close()
		fmt.Fprintln(out, "Starting three nodes and a client, each in a network namespace of its own.")
	}
	c, err := startCluster(hosts, clusterOptions{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.close()) }()

	key, err := c.put(ctx, []byte("hello, world"))
	if err != nil {
		return err
	}
	blob, err := c.get(ctx, key)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "Put a blob by gRPC with mutual TLS. Its key %.12s... gets %q.\n", key, blob)
	_, err = c.drill(ctx, c.crash(), out)
	return err
}

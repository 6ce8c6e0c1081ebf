// Command xdpudt measures links and moves data with UDT, over AF_XDP or kernel UDP.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
)

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "xdpudt",
		Short: "Fast, reliable UDT over AF_XDP or kernel UDP",
		Long: `xdpudt measures links and moves data with the UDT protocol.

It uses kernel UDP, which needs no privileges, unless --dev names an
interface for AF_XDP.`,
		Example: `  xdpudt demo                       see it work on this machine
  xdpudt bench -s                   wait for tests, as iperf3 -s does
  xdpudt bench -c HOST --dev eth0   measure the path to HOST over AF_XDP
  xdpudt recv -l :9000 big.iso      receive a file...
  xdpudt send HOST:9000 big.iso     ...that this sends
  rsync -a -e 'xdpudt ssh' DIR HOST:  copy a tree, encrypted`,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(usageError)
	root.AddCommand(
		newBenchCommand(),
		newSendCommand(),
		newRecvCommand(),
		newSSHCommand(),
		newSSHRemoteCommand(),
		newKeygenCommand(),
		newDemoCommand(),
		newSimCommand(),
		newDoctorCommand(),
		newProbeCommand(),
		newStudyCommand(),
		newVersionCommand(),
	)
	return root
}

// usageError is a mistake on the command line, with a pointer to the help.
func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w\nTry '%s --help'", err, cmd.CommandPath())
}

// warn tells the user something on standard error, and carries on.
func warn(format string, args ...any) {
	fmt.Fprintf(os.Stderr, "xdpudt: %s\n", fmt.Sprintf(format, args...))
}

func printJSON(w io.Writer, v any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "\t")
	return encoder.Encode(v)
}

// signalError is the cause with which a signal cancels a command's context.
type signalError struct{ signal syscall.Signal }

func (e signalError) Error() string { return "stopped by a signal (" + e.signal.String() + ")" }

// signalContext ends at the first INT, TERM or HUP. A later one kills the process.
func signalContext() context.Context {
	// With SIGPIPE caught, a closed pipe is a write error that the peer hears of.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	ctx, cancel := context.WithCancelCause(context.Background())
	go func() {
		cancel(signalError{(<-signals).(syscall.Signal)})
		// A closing terminal, sudo and timeout can deliver one signal twice.
		for echoes := time.After(time.Second); echoes != nil; {
			select {
			case <-signals:
			case <-echoes:
				echoes = nil
			}
		}
		os.Exit(signalError{(<-signals).(syscall.Signal)}.status())
	}()
	return ctx
}

// status is what a shell reports for a process that the signal killed.
func (e signalError) status() int { return 128 + int(e.signal) }

func main() {
	runIfSSH()
	ctx := signalContext()
	newCommand := newRootCommand
	if calledIperf3() {
		newCommand = newIperf3Command
	}
	err := newCommand().ExecuteContext(ctx)
	if err == nil {
		return
	}
	status := 1
	if stopped, ok := errors.AsType[signalError](context.Cause(ctx)); ok {
		status = stopped.status()
		if errors.Is(err, context.Canceled) {
			err = stopped
		}
	}
	if calledIperf3() {
		fmt.Fprintf(os.Stderr, "iperf3: error - %v\n", err)
	} else {
		warn("%v", err)
	}
	os.Exit(status)
}

//go:build linux

package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os/exec"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
)

// iperf runs iperf3 from A to B, for d rounded up to whole seconds.
func iperf(ctx context.Context, l *netlab.Lab, d time.Duration) (got libudt.Result, tx, rx use, err error) {
	server := exec.CommandContext(ctx, "iperf3", "--server", "--bind", l.B.IPv4.String(), "--interval", "0", "--forceflush")
	said, err := server.StdoutPipe()
	if err != nil {
		return got, tx, rx, err
	}
	if err := l.B.Start(server); err != nil {
		return got, tx, rx, fmt.Errorf("%w (apt-get install iperf3)", err)
	}
	defer func() {
		_ = server.Process.Kill()
		_ = server.Wait()
	}()
	for lines := bufio.NewScanner(said); lines.Scan(); {
		if strings.Contains(lines.Text(), "listening") {
			break
		}
	}
	if got, tx, err = iperfClient(ctx, l, math.Ceil(d.Seconds())); err == nil {
		rx, err = useOf(server.Process.Pid)
	}
	return got, tx, rx, err
}

func iperfClient(ctx context.Context, l *netlab.Lab, seconds float64) (got libudt.Result, tx use, err error) {
	var out bytes.Buffer
	client := exec.CommandContext(ctx, "iperf3", "--client", l.B.IPv4.String(), "--time", fmt.Sprint(seconds), "--json")
	client.Stdout = &out
	if err := l.A.Start(client); err != nil {
		return got, tx, err
	}
	time.Sleep(time.Duration(seconds * float64(time.Second) / 2))
	tx, useErr := useOf(client.Process.Pid) // the memory can only be read while it runs
	waitErr := client.Wait()
	tx.cpu = client.ProcessState.UserTime() + client.ProcessState.SystemTime()

	var result struct {
		Error string
		End   struct {
			Received libudt.Result `json:"sum_received"`
		}
	}
	err = errors.Join(useErr, waitErr, json.Unmarshal(out.Bytes(), &result))
	if result.Error != "" {
		err = fmt.Errorf("iperf3: %s", result.Error)
	}
	return result.End.Received, tx, err
}

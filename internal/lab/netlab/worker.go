package netlab

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os/exec"
	"strings"
	"sync"
)

// Worker is a process in a host that prints the line "ready" once a peer can
// reach it, then a report as one line of JSON, and stays until its standard
// input ends. It is for one goroutine at a time.
type Worker struct {
	Cmd *exec.Cmd

	stdout *bufio.Reader
	stderr strings.Builder
	wait   func() error
}

// StartWorker starts cmd and waits until it is ready. Give cmd a context with
// a deadline, since nothing else bounds the waits.
func (h *Host) StartWorker(cmd *exec.Cmd) (*Worker, error) {
	w := &Worker{Cmd: cmd, wait: sync.OnceValue(cmd.Wait)}
	cmd.Stderr = &w.stderr
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	w.stdout = bufio.NewReader(stdout)
	if _, err = cmd.StdinPipe(); err != nil { // cmd holds it open until Wait
		return nil, err
	}
	if err := h.Start(cmd); err != nil {
		return nil, err
	}
	if line, _ := w.stdout.ReadString('\n'); line != "ready\n" {
		return nil, w.failure(fmt.Errorf("not ready, but said %q", line))
	}
	return w, nil
}

// Report waits for the worker's report, and decodes it into what to points to.
func (w *Worker) Report(to any) error {
	line, err := w.stdout.ReadBytes('\n')
	if err == nil {
		err = json.Unmarshal(line, to)
	}
	if err != nil {
		return w.failure(fmt.Errorf("no report: %w", err))
	}
	return nil
}

// Stop ends the worker, after which Cmd.ProcessState has what it used.
func (w *Worker) Stop() {
	_ = w.Cmd.Process.Kill() // it may have ended already
	_ = w.wait()
}

func (w *Worker) failure(cause error) error {
	w.Stop()
	return fmt.Errorf("%s: %w (%v): %s", w.Cmd, cause, w.Cmd.ProcessState, strings.TrimSpace(w.stderr.String()))
}

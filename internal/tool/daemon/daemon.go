// Package daemon lets a server leave its terminal, and tell whoever started it
// that it is ready.
package daemon

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"sync"
	"syscall"

	"github.com/xdpudt/xdpudt/internal/tool/outfile"
)

const (
	// childVar marks the process that Detach started. Its descriptor 3 is a
	// pipe, on which it writes readyWord or why it failed.
	childVar  = "XDPUDT_DAEMON"
	readyWord = "ready"
)

// Detached reports whether Detach started this process.
func Detached() bool { return os.Getenv(childVar) != "" }

// Detach runs this command again in a session of its own, and waits until that
// process calls Ready or Failed.
func Detach() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	r, w, err := os.Pipe()
	if err != nil {
		return err
	}
	defer r.Close()
	child := exec.Command(self, os.Args[1:]...)
	child.Args[0] = os.Args[0] // the name chooses the command
	child.Env = append(os.Environ(), childVar+"=1")
	child.ExtraFiles = []*os.File{w}
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	err = child.Start()
	w.Close()
	if err != nil {
		return err
	}
	word, err := io.ReadAll(r)
	switch {
	case err != nil:
		return err
	case len(word) == 0:
		return fmt.Errorf("the daemon ended before it was ready: %w", child.Wait())
	case string(word) != readyWord:
		return errors.New(string(word))
	}
	return child.Process.Release()
}

var told sync.Once

func tellParent(word string) {
	told.Do(func() {
		if Detached() {
			pipe := os.NewFile(3, "parent")
			_, _ = pipe.WriteString(word) // the parent may have been killed
			pipe.Close()
		}
	})
}

// Failed passes an error to a waiting Detach. After Ready it does nothing.
func Failed(err error) { tellParent(err.Error()) }

// Ready writes pidFile, unless that is empty, and then tells systemd and a
// waiting Detach. done removes the file.
func Ready(pidFile string) (done func(), err error) {
	done = func() {}
	if pidFile != "" {
		if err := writePID(pidFile); err != nil {
			return nil, fmt.Errorf("PID file: %w", err)
		}
		done = func() {
			if info, err := os.Lstat(pidFile); err == nil && info.Mode().IsRegular() {
				os.Remove(pidFile)
			}
		}
	}
	if socket := os.Getenv("NOTIFY_SOCKET"); socket != "" {
		// The variable may be left over from some other service. If systemd
		// does wait for us, it reports the missing message itself.
		if conn, err := net.Dial("unixgram", socket); err == nil {
			_, _ = io.WriteString(conn, "READY=1")
			conn.Close()
		}
	}
	tellParent(readyWord)
	return done, nil
}

func writePID(path string) error {
	f, err := outfile.Create(path)
	if err != nil {
		return err
	}
	defer f.Discard()
	if _, err := fmt.Fprintln(f, os.Getpid()); err != nil {
		return err
	}
	return f.Commit()
}

package netlab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

const threadNamespace = "/proc/thread-self/ns/net"

func newNamespace() (*namespace, error) {
	ns := new(namespace)
	err := visit(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() (err error) {
		ns.file, err = os.Open(threadNamespace)
		return err
	})
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("make a network namespace: %w (run as root, or with CAP_SYS_ADMIN and CAP_NET_ADMIN)", err)
	}
	if err != nil {
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	return ns, nil
}

func (ns *namespace) do(f func() error) error {
	return visit(func() error { return enter(ns.file) }, f)
}

// visit moves this thread with leave, calls f, and brings the thread home,
// also when f panics or ends the goroutine.
func visit(leave, f func() error) (err error) {
	runtime.LockOSThread()
	home, err := os.Open(threadNamespace)
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer home.Close()
	// Without the right to come home, as in a user namespace, do not leave.
	if err = enter(home); err == nil {
		err = leave()
	}
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		if stuck := enter(home); stuck != nil {
			err = errors.Join(err, stuck) // still locked, so no other goroutine gets the thread
			return
		}
		runtime.UnlockOSThread()
	}()
	return f()
}

func enter(ns *os.File) error {
	raw, err := ns.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = unix.Setns(int(fd), unix.CLONE_NEWNET) }); closed != nil {
		return fmt.Errorf("the lab is closed: %w", closed)
	}
	return os.NewSyscallError("setns", err)
}

func dieWithParent(cmd *exec.Cmd) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
}

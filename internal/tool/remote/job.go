package remote

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
)

// watchdog ends the process group $1 unless it reads a line. Being a process of
// its own, it does so even if we are killed. It allows 2 s after each signal.
const watchdog = `read released && exit
for signal in HUP TERM KILL; do
	kill -s $signal -- -$1
	for tenth in 0 1 2 3 4 5 6 7 8 9 0 1 2 3 4 5 6 7 8 9; do
		kill -s 0 -- -$1 || exit
		sleep 0.1 || sleep 1
	done
done`

// job is the user's command, run as sshd would: by the login shell, with -c, in
// a session of its own.
type job struct {
	stdin          *os.File
	stdout, stderr *scriptFilter
	theirs         [3]*os.File // the pipes' other ends
	shell, dog     *exec.Cmd
	leash          io.WriteCloser // the watchdog's input
	settle         sync.Once
}

func newJob() (*job, error) {
	j := new(job)
	var ours [3]*os.File
	for fd := range ours {
		r, w, err := os.Pipe()
		if err != nil {
			return nil, err
		}
		if ours[fd], j.theirs[fd] = r, w; fd == syscall.Stdin {
			ours[fd], j.theirs[fd] = w, r
		}
		if fd != syscall.Stderr {
			widen(r)
		}
	}
	// The shell runs the user's start-up file again. Two marks say where its text
	// ends, in a way that sh, csh and fish all understand.
	outMark, errMark := rand.Text(), rand.Text()
	prefix := fmt.Sprintf("/bin/sh -c 'echo %s >&2'; echo %s; ", errMark, outMark)
	j.stdin = ours[0]
	j.stdout = &scriptFilter{pipe: ours[1], mark: outMark + "\n", prefix: prefix}
	j.stderr = &scriptFilter{pipe: ours[2], mark: errMark + "\n", prefix: prefix}
	return j, nil
}

func (j *job) start(command string) error {
	shell := cmp.Or(os.Getenv("SHELL"), "/bin/sh")
	j.shell = exec.Command(shell, "-c", j.stdout.prefix+command)
	j.shell.Args[0] = filepath.Base(shell)
	// bash reads ~/.bashrc for ssh's commands only as the outermost shell.
	j.shell.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "SHLVL=") })
	_ = os.Chdir(os.Getenv("HOME")) // where the start-up file expects to begin; sshd goes on without it too
	j.shell.Stdin, j.shell.Stdout, j.shell.Stderr = j.theirs[0], j.theirs[1], j.theirs[2]
	j.shell.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := j.shell.Start(); err != nil {
		return err
	}
	for _, f := range j.theirs {
		_ = f.Close()
	}
	dog := exec.Command("/bin/sh", "-c", watchdog, "xdpudt-watchdog", strconv.Itoa(j.shell.Process.Pid))
	dog.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	var err error
	if j.leash, err = dog.StdinPipe(); err == nil {
		err = dog.Start()
	}
	if err != nil {
		j.hangUp()
		return err
	}
	j.dog = dog
	return nil
}

// wait returns the exit status that ssh would give.
func (j *job) wait() uint8 {
	_ = j.shell.Wait()                            // ProcessState has the outcome
	_ = j.stdin.Close()                           // a child in the background gets no more
	return uint8(j.shell.ProcessState.ExitCode()) // -1, for a signal, becomes 255
}

// release lets whatever the command left in the background live on.
func (j *job) release() {
	j.settle.Do(func() {
		_, _ = io.WriteString(j.leash, "\n") // someone may have killed it
		_ = j.dog.Wait()
	})
}

// hangUp signals a command that was not released. That comes before our exit
// closes its input, which it would take for the end of the data.
func (j *job) hangUp() {
	j.settle.Do(func() { _ = syscall.Kill(-j.shell.Process.Pid, syscall.SIGHUP) })
}

// scriptFilter reads a pipe, less what came before the mark. If no mark comes,
// as after a syntax error, nothing is left out but our own prefix.
type scriptFilter struct {
	pipe         *os.File
	mark, prefix string
	rest         io.Reader
}

func (f *scriptFilter) Read(p []byte) (int, error) {
	if f.rest == nil {
		buffered := bufio.NewReader(f.pipe)
		f.rest = buffered
		if text, err := skipPast(buffered, f.mark); err != nil {
			f.rest = io.MultiReader(bytes.NewReader(bytes.ReplaceAll(text, []byte(f.prefix), nil)), buffered)
		}
	}
	return f.rest.Read(p)
}

func (f *scriptFilter) Close() error { return f.pipe.Close() }

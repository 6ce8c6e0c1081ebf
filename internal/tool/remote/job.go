package remote

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
)

// watchdogScript ends the process group $1 unless it reads a line. Being a process of
// its own, it does so even if we are killed. It allows 2 s after each signal.
const watchdogScript = `read released && exit
for signal in HUP TERM KILL; do
	kill -s $signal -- -$1
	for tenth in 0 1 2 3 4 5 6 7 8 9 0 1 2 3 4 5 6 7 8 9; do
		kill -s 0 -- -$1 || exit
		sleep 0.1 || sleep 1
	done
done`

// bulkPipeBytes lets a pipe hold a whole frame, which saves three in four wake-ups.
const bulkPipeBytes = 256 << 10

// job is the user's command, run as sshd would: by the login shell, with -c, in
// a session of its own.
type job struct {
	stdin          *os.File
	stdout, stderr *scriptFilter
	theirs         [3]*os.File // the pipes' other ends
	account        account
	// program, if not nil, is run without a shell, in place of any command.
	program []string
	// quiet drops standard error, as sshd does a subsystem's.
	quiet bool

	process, watchdog *exec.Cmd
	watchdogInput     io.WriteCloser
	settle            sync.Once
}

func newJob(a account, program []string) (*job, error) {
	j := &job{account: a, program: program}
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
			_ = resizePipe(r, bulkPipeBytes) // a narrow one works too
		}
	}
	// The shell runs the user's start-up file again. Two marks say where its text
	// ends, in a way that sh, csh and fish all understand.
	outMark, errMark := rand.Text(), rand.Text()
	prefix := fmt.Sprintf("/bin/sh -c 'echo %s >&2'; echo %s; ", errMark, outMark)
	if filepath.Base(a.shell) == "fish" { // which quotes a failing line, where others number it
		prefix += "\n"
	}
	j.stdin = ours[0]
	j.stdout = &scriptFilter{pipe: ours[1], mark: outMark + "\n", prefix: prefix}
	j.stderr = &scriptFilter{pipe: ours[2], mark: errMark + "\n", prefix: prefix}
	if program != nil {
		j.stdout.rest, j.stderr.rest = ours[1], ours[2]
	}
	return j, nil
}

func (j *job) start(command string) error {
	if j.program != nil {
		j.process = exec.Command(j.program[0], j.program[1:]...)
	} else {
		j.process = exec.Command(j.account.shell, "-c", j.stdout.prefix+command)
		j.process.Args[0] = filepath.Base(j.account.shell)
	}
	j.process.Env = j.account.env
	j.account.enter()
	j.process.Stdin, j.process.Stdout, j.process.Stderr = j.theirs[0], j.theirs[1], j.theirs[2]
	if j.quiet {
		j.process.Stderr = nil
	}
	j.process.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := j.process.Start(); err != nil {
		return err
	}
	for _, f := range j.theirs {
		_ = f.Close()
	}
	watchdog := exec.Command("/bin/sh", "-c", watchdogScript, "xdpudt-watchdog", strconv.Itoa(j.process.Process.Pid))
	watchdog.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	var err error
	if j.watchdogInput, err = watchdog.StdinPipe(); err == nil {
		err = watchdog.Start()
	}
	if err != nil {
		j.hangUp()
		return err
	}
	j.watchdog = watchdog
	return nil
}

// wait returns the exit status that ssh would give.
func (j *job) wait() uint8 {
	_ = j.process.Wait()                            // ProcessState has the outcome
	_ = j.stdin.Close()                             // a child in the background gets no more
	return uint8(j.process.ProcessState.ExitCode()) // -1, for a signal, becomes 255
}

// release lets whatever the command left in the background live on.
func (j *job) release() {
	j.settle.Do(func() {
		_, _ = io.WriteString(j.watchdogInput, "\n") // someone may have killed it
		_ = j.watchdog.Wait()
	})
}

// hangUp signals a command that was not released. That comes before our exit
// closes its input, which it would take for the end of the data.
func (j *job) hangUp() {
	j.settle.Do(func() { _ = syscall.Kill(-j.process.Process.Pid, syscall.SIGHUP) })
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

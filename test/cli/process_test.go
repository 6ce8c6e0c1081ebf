package cli

import (
	"bytes"
	"encoding/json"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// hangTimeout is far more than anything here needs, even on a loaded machine.
const hangTimeout = 60 * time.Second

type syncBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}

// process is one run of the built binary.
type process struct {
	t              *testing.T
	cmd            *exec.Cmd
	host           *netlab.Host
	stdout, stderr syncBuffer
	exited         chan struct{}
}

// command prepares a run. line is split at spaces, and more is taken as it is.
func command(t *testing.T, line string, more ...string) *process {
	p := &process{t: t, cmd: exec.Command(testenv.Binary(t), append(strings.Fields(line), more...)...), exited: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.stderr
	return p
}

func (p *process) in(host *netlab.Host) *process {
	p.host = host
	return p
}

// unprivileged runs the command as nobody, if the tests run as root.
func (p *process) unprivileged() *process {
	if os.Geteuid() == 0 {
		// The binary's directory is private, but a descriptor reaches it.
		binary, err := os.Open(p.cmd.Path)
		must(p.t, err)
		p.t.Cleanup(func() { binary.Close() })
		p.cmd.ExtraFiles, p.cmd.Path, p.cmd.Dir = []*os.File{binary}, "/dev/fd/3", "/"
		p.cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	}
	return p
}

func (p *process) start() *process {
	p.t.Helper()
	if p.host != nil {
		must(p.t, p.host.Start(p.cmd))
	} else {
		must(p.t, p.cmd.Start())
	}
	go func() {
		_ = p.cmd.Wait() // ProcessState has the outcome
		close(p.exited)
	}()
	p.t.Cleanup(func() {
		_ = p.cmd.Process.Kill() // it has usually ended
		<-p.exited
	})
	return p
}

func (p *process) output() string { return p.stdout.String() + p.stderr.String() }

func (p *process) fatalf(format string, args ...any) {
	p.t.Helper()
	out := p.output()
	p.t.Fatalf("%v "+format+"\n%s", append(append([]any{p.cmd.Args[1:]}, args...), out[max(len(out)-4000, 0):])...)
}

func (p *process) signal(s syscall.Signal) *process {
	p.t.Helper()
	must(p.t, p.cmd.Process.Signal(s))
	return p
}

// exits waits for a status, and for output that matches every pattern.
func (p *process) exits(status int, patterns ...string) *process {
	p.t.Helper()
	if p.cmd.Process == nil {
		p.start()
	}
	select {
	case <-p.exited:
	case <-time.After(hangTimeout):
		p.fatalf("hangs")
	}
	if got := p.cmd.ProcessState.ExitCode(); got != status {
		p.fatalf("exited %d, want %d", got, status)
	}
	for _, pattern := range patterns {
		p.await(pattern)
	}
	return p
}

// await waits for output that matches, and returns the pattern's last group.
func (p *process) await(pattern string) string {
	p.t.Helper()
	re := regexp.MustCompile("(?m)" + pattern)
	for deadline, over := time.After(hangTimeout), false; ; {
		if m := re.FindStringSubmatch(p.output()); m != nil {
			return m[len(m)-1]
		}
		if over {
			p.fatalf("did not print %q", pattern)
		}
		select {
		case <-p.exited:
			over = true
		case <-deadline:
			over = true
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// report decodes the one JSON object on standard output.
func (p *process) report() *bench.Report {
	p.t.Helper()
	r := new(bench.Report)
	if err := json.Unmarshal([]byte(p.stdout.String()), r); err != nil {
		p.fatalf("printed bad JSON: %v", err)
	}
	return r
}

// benchServer is a running "bench -s".
type benchServer struct {
	*process
	addr, port string
}

func serveBench(t *testing.T, flags string) benchServer {
	t.Helper()
	return readyServer(command(t, "bench -s -B 127.0.0.1 -p 0 "+flags), "127.0.0.1")
}

func readyServer(p *process, addr string) benchServer {
	p.t.Helper()
	return benchServer{p, addr, p.start().await(`Server listening on (\d+)`)}
}

func (s benchServer) client(flags string, more ...string) *process {
	return command(s.t, "bench -c "+s.addr+" -p "+s.port+" "+flags, more...)
}

// heldPort returns a loopback port that is bound but never answers.
func heldPort(t *testing.T) string {
	socket, err := net.ListenPacket("udp4", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { socket.Close() })
	_, port, _ := net.SplitHostPort(socket.LocalAddr().String())
	return port
}

func tempFile(t *testing.T, name string) string { return filepath.Join(t.TempDir(), name) }

func contents(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

// eventually waits for a condition.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(hangTimeout); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

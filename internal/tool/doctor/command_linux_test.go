package doctor

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/xdplink"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

const nobody = 65534

// user runs its own copy of the command, as nobody.
type user struct {
	program string
	ambient []uintptr
}

func newUser(t *testing.T) user {
	t.Helper()
	// The test's own directories are closed to other users.
	dir, err := os.MkdirTemp("", "xdpudt-doctor")
	check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	check(t, os.Chown(dir, 0, nobody))
	check(t, os.Chmod(dir, 0o750))
	u := user{program: filepath.Join(dir, "xdpudt")}
	check(t, exec.CommandContext(t.Context(), "install", "-m755", testenv.Binary(t), u.program).Run())
	return u
}

func (u user) command(t *testing.T, args ...string) (cmd *exec.Cmd, stdout, stderr *bytes.Buffer) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	cmd, stdout, stderr = exec.CommandContext(ctx, u.program, args...), new(bytes.Buffer), new(bytes.Buffer)
	cmd.Dir, cmd.Stdout, cmd.Stderr = "/", stdout, stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}, AmbientCaps: u.ambient}
	return cmd, stdout, stderr
}

func (u user) doctor(t *testing.T, h *netlab.Host) (r Report) {
	t.Helper()
	cmd, stdout, stderr := u.command(t, "doctor", "-J", "--dev", h.Dev)
	err := h.Run(cmd)
	if json.Unmarshal(stdout.Bytes(), &r) != nil || r.Ready != (err == nil) {
		t.Fatalf("doctor: %v\n%s%s", err, stdout, stderr)
	}
	return r
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func find(r Report, name string) Check {
	return r.Checks[slices.IndexFunc(r.Checks, func(c Check) bool { return c.Name == name })]
}

func TestFindingsOnVeth(t *testing.T) {
	a := testenv.Pair(t, netlab.Options{MTU: 9000}).A
	examine := func() Report { return testenv.In(t, a, func() (Report, error) { return Examine(a.Dev), nil }) }
	r := examine()
	if !r.Ready || find(r, "zero-copy").Status != Note || !strings.HasPrefix(find(r, "MTU").Detail, "9000") {
		t.Errorf("%+v", r)
	}
	if again := examine(); !reflect.DeepEqual(again, r) {
		t.Errorf("the first run changed something: %+v", again)
	}

	other := testenv.In(t, a, func() (*xdplink.Device, error) { return xdplink.Open(a.Dev, xdplink.Options{}) })
	if r := examine(); r.Ready || find(r, "XDP programs").Status != Fail {
		t.Errorf("with a program attached: %+v", r)
	}
	check(t, other.Close())

	testenv.NeedProgram(t, "ip", "iproute2")
	check(t, a.SetUp(false))
	_, err := a.Command(t.Context(), "sh", "-c", strings.TrimPrefix(find(examine(), "interface").Fix, "sudo "))
	check(t, err)
	if r := examine(); !r.Ready {
		t.Errorf("after the fix for a link that is down: %+v", r)
	}
}

func TestExitStatus(t *testing.T) {
	for args, fails := range map[string]bool{"doctor": false, "doctor --dev no-such-dev": true, "doctor extra": true} {
		out, err := exec.CommandContext(t.Context(), testenv.Binary(t), strings.Fields(args)...).CombinedOutput()
		if (err != nil) != fails || len(out) == 0 {
			t.Errorf("%s: %v\n%s", args, err, out)
		}
	}
}

func TestReadyMeansThatItOpens(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, "prlimit", "util-linux")
	for _, c := range []struct {
		queues, lockedKiB int
		opens             bool
	}{{1, 64, false}, {1, 2048, true}, {64, 8192, false}, {8, 8192, true}} {
		// The limit is shared by a user's processes, so each case is another user's.
		l, user := testenv.Pair(t, netlab.Options{Queues: c.queues}), fmt.Sprint(60000+c.queues+c.lockedKiB/64)
		const held = "-all,+net_raw,+net_admin,+bpf"
		limited := []string{
			fmt.Sprint("--memlock=", c.lockedKiB<<10), "setpriv", "--ruid", user, "--bounding-set", held, testenv.Binary(t),
		}
		out, doctorErr := l.A.Command(t.Context(), "prlimit", append(limited, "doctor", "--dev", l.A.Dev)...)
		_, err := l.A.Command(t.Context(), "prlimit", append(limited, "bench", "-c", l.B.IPv4.String(), "--dev", l.A.Dev, "--connect-timeout", "1")...)
		if opens := strings.Contains(fmt.Sprint(err), "unable to connect"); opens != c.opens || (doctorErr == nil) != c.opens {
			t.Errorf("%+v: bench says %v, and doctor\n%s", c, err, out)
		}
	}
}

// The capabilities are granted by doctor's own command, and as the systemd unit does.
func TestNamedCapabilitiesSuffice(t *testing.T) {
	numbers := map[string]uintptr{
		"cap_net_raw": unix.CAP_NET_RAW, "cap_net_admin": unix.CAP_NET_ADMIN,
		"cap_bpf": unix.CAP_BPF, "cap_ipc_lock": unix.CAP_IPC_LOCK,
	}
	for name, grant := range map[string]func(*testing.T, *user, string){
		"setcap": func(t *testing.T, _ *user, fix string) {
			testenv.NeedProgram(t, "setcap", "libcap2-bin")
			check(t, exec.CommandContext(t.Context(), "sh", "-c", strings.TrimPrefix(fix, "sudo ")).Run())
		},
		"ambient": func(_ *testing.T, u *user, fix string) {
			for capability, number := range numbers {
				if strings.Contains(fix, capability) {
					u.ambient = append(u.ambient, number)
				}
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := testenv.Pair(t, netlab.Options{})
			u := newUser(t)
			before := u.doctor(t, l.A)
			if before.Ready || find(before, "capabilities").Status != Fail {
				t.Fatalf("without capabilities: %+v", before)
			}
			grant(t, &u, find(before, "capabilities").Fix)
			if after := u.doctor(t, l.A); !after.Ready || find(after, "locked memory").Status != OK {
				t.Fatalf("with them: %+v", after)
			}
			u.transfer(t, l)
		})
	}
}

// transfer sends a stream from A to B. With --dev there is no fallback to UDP.
func (u user) transfer(t *testing.T, l *netlab.Lab) {
	t.Helper()
	data, addr := bytes.Repeat([]byte("0123456789"), 200_000), l.B.IPv4.String()+":9000"
	recv, received, recvLog := u.command(t, "recv", "-l", addr, "--dev", l.B.Dev)
	check(t, l.B.Start(recv))
	send, _, sendLog := u.command(t, "send", addr, "--dev", l.A.Dev)
	send.Stdin = bytes.NewReader(data)
	sendErr := l.A.Run(send)
	if sendErr != nil {
		_ = recv.Cancel()
	}
	if recvErr := recv.Wait(); sendErr != nil || recvErr != nil || !bytes.Equal(received.Bytes(), data) {
		t.Fatalf("%d of %d bytes\nsend: %v %s\nrecv: %v %s", received.Len(), len(data), sendErr, sendLog, recvErr, recvLog)
	}
}

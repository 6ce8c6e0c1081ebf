package cli

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// inScratchMount runs a shell script as root, in an empty tmpfs of its own. The
// script has the functions xdpudt and nobody; the latter runs xdpudt without
// privileges, in the groups that $groups lists.
func inScratchMount(t *testing.T, script string) *process {
	testenv.NeedRoot(t)
	p := command(t, "")
	const prelude = `set -e; exec 3<"$0"; mount -t tmpfs -o size=8M,mode=755 none "$1"; cd "$1"
xdpudt() { /dev/fd/3 "$@"; }
nobody() { setpriv --reuid 65534 --regid 65534 --groups "${groups:-65534}" /dev/fd/3 "$@"; }
`
	// With a PID namespace, no process outlives the shell.
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS, Cloneflags: syscall.CLONE_NEWPID}
	p.cmd.Path, p.cmd.Args = "/bin/sh", []string{"sh", "-c", prelude + script, p.cmd.Path, t.TempDir()}
	return p
}

func TestRecvRefusesBeforeItListens(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, "chattr", "e2fsprogs")
	for name, c := range map[string]struct{ setup, says string }{
		"bind mount":            {"touch other; mount --bind other d/f", "mount point"},
		"link to a bind mount":  {"mount --bind d/f d/f; ln -s d/f link; out=link", "mount point"},
		"sticky directory":      {"chmod 1777 d; chmod 666 d/f; as=nobody", "sticky directory"},
		"immutable":             {"chattr +i d/f", "chattr -i"},
		"append-only":           {"chattr +a d/f", "chattr -a"},
		"immutable directory":   {"chattr +i d", "directory is immutable"},
		"append-only directory": {"chattr +a d; out=d/new", "directory is append-only"},
		"read-only file system": {"mount --bind -o ro d d", "read-only file system"},
		"read-only file":        {"chmod 777 d; as=nobody", "make it writable"},
		"read-only directory":   {"chmod 666 d/f; as=nobody", "d/ must be writable"},
		"full file system":      {"cat /dev/zero >big 2>&- || true", "no space left"},
		"no inode left":         {"mount -t tmpfs -o nr_inodes=2 none d; echo good >d/f", "no space left"},
		"long path":             {`out=d/$(printf './%.0s' $(seq 2040))f`, "no room for a temporary name"},
		"link loop":             {"ln -s link link; out=link", "too many levels"},
		"link into nothing":     {"ln -s none/f link; out=link", "directory that exists"},
		"deleted, but open":     {"exec 4>gone; rm gone; out=/dev/fd/4", "no name to replace"},
		"generated file":        {"out=/proc/self/comm", "cannot replace .*not permitted"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := inScratchMount(t, "mkdir d; echo good >d/f; as=xdpudt out=d/f\n"+c.setup+`
				before=$(ls -AR; cat d/f)
				$as recv -l 127.0.0.1:0 "$out" || status=$?
				[ "$before" != "$(ls -AR; cat d/f)" ] || echo unchanged
				exit $status`).exits(1, c.says, "^unchanged$")
			equal(t, "it listened", strings.Contains(p.output(), "listening"), false)
		})
	}
	inScratchMount(t, "touch f; xdpudt recv -l 127.0.0.1:0 1<f").exits(1, "not open for writing")
}

func TestStickyDirectoryAdmitsOwnersAndRoot(t *testing.T) {
	t.Parallel()
	in, _ := randomFile(t, 100)
	for _, script := range []string{"chown 65534 d/f; nobody", "chown 65534 d; nobody", "chown 1 d d/f; xdpudt"} {
		recv := inScratchMount(t, "mkdir -m 1777 d; install -m 666 /dev/null d/f; "+script+" recv -l 127.0.0.1:0 d/f; wc -c d/f").start()
		command(t, "send", recv.await(listeningOn), in).exits(0)
		recv.exits(0, "^100 d/f")
	}
}

func TestRecvChecksAgainWhenThePeerArrives(t *testing.T) {
	t.Parallel()
	in, _ := randomFile(t, 100)
	out := tempFile(t, "out")
	recv := command(t, "recv -l 127.0.0.1:0", out).start()
	addr := recv.await(listeningOn)
	must(t, os.Mkdir(out, 0o700))
	command(t, "send", addr, in).exits(1)
	recv.exits(1, "cannot create .*is a directory")
}

// sendAndThen calls then before the stream ends. The data must be more than the
// buffers hold, so that recv has begun to write by then.
func sendAndThen(t *testing.T, recv *process, data string, then func() error) *process {
	send := command(t, "send -w 1M --confirm-timeout 1m", recv.await(listeningOn))
	input := feed(send, "")
	send.start()
	_, err := input.WriteString(data)
	must(t, err)
	must(t, then())
	input.Close()
	return send
}

func TestFailedLastStepKeepsTheData(t *testing.T) {
	t.Parallel()
	for name, obstruct := range map[string]func(out string) error{
		"a directory takes the name": func(out string) error { return os.Mkdir(out, 0o700) },
		"the directory is removed":   func(out string) error { return os.RemoveAll(filepath.Dir(out)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, data := randomFile(t, 8<<20)
			out := tempFile(t, "out")
			recv := command(t, "recv -l -w 1M 127.0.0.1:0", out)
			recv.cmd.Dir = t.TempDir()
			sendAndThen(t, recv.start(), data, func() error { return obstruct(out) }).exits(1, "reset by peer")
			saved := recv.exits(1).await(`the complete data is in (\S+)`)
			if !filepath.IsAbs(saved) {
				saved = filepath.Join(recv.cmd.Dir, saved)
			}
			equal(t, "the saved data is right", contents(t, saved) == data, true)
		})
	}
}

// The working directory is on another file system than the target's, and is small.
func TestRescueByCopyingKeepsHoles(t *testing.T) {
	t.Parallel()
	in, dir := sparseImage(t, 16<<20), t.TempDir()
	recv := inScratchMount(t, "xdpudt recv -l -w 1M 127.0.0.1:0 "+dir+"/out || cmp xdpudt-*.saved "+in+"; stat -c 'mode %a' *").start()
	sendAndThen(t, recv, contents(t, in), func() error { return os.RemoveAll(dir) }).exits(1, "reset by peer")
	recv.exits(0, "the complete data is in xdpudt-", "^mode 600$")
}

// sparseImage has holes at its start, in its middle and at its end.
func sparseImage(t *testing.T, sizeBytes int64) string {
	path := tempFile(t, "image")
	image, err := os.Create(path)
	must(t, err)
	defer image.Close()
	for _, offset := range []int64{sizeBytes / 4, sizeBytes/2 + 77} {
		_, err = image.WriteAt([]byte(strings.Repeat("data", 5000)), offset)
		must(t, err)
	}
	must(t, image.Truncate(sizeBytes))
	return path
}

func TestSparseImageFitsASmallDisk(t *testing.T) {
	t.Parallel()
	in := sparseImage(t, 40<<20)
	for _, flags := range []string{"", "--key " + newKey(t)} {
		recv := inScratchMount(t, "xdpudt recv -l 127.0.0.1:0 out "+flags+"; cmp out "+in).start()
		command(t, "send "+flags, recv.await(listeningOn), in).exits(0)
		recv.exits(0)
	}
}

func TestZerosOverwriteAFileThatTheShellOpened(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	in := sparseImage(t, size)
	for _, flag := range []int{os.O_RDWR, os.O_WRONLY | os.O_APPEND} {
		path, want := randomFile(t, size)
		if flag == os.O_RDWR {
			want = ""
		}
		out, err := os.OpenFile(path, flag, 0)
		must(t, err)
		defer out.Close()
		recv := command(t, "recv -l 127.0.0.1:0")
		recv.cmd.Stdout = out
		command(t, "send", recv.start().await(listeningOn), in).exits(0)
		recv.exits(0)
		equal(t, "the file is right", contents(t, path) == want+contents(t, in), true)
	}
}

func loopDevice(t *testing.T, image string, flags ...string) string {
	testenv.NeedRoot(t)
	losetup := testenv.NeedProgram(t, "losetup", "mount")
	out, err := exec.Command(losetup, append(flags, "--find", "--show", image)...).CombinedOutput()
	if err != nil {
		testenv.Skipf(t, "needs a loop device: %v: %s", err, out)
	}
	device := strings.TrimSpace(string(out))
	t.Cleanup(func() { must(t, exec.Command(losetup, "--detach", device).Run()) })
	return device
}

func TestBlockDevices(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	image := sparseImage(t, size)
	disk, _ := randomFile(t, size)
	from, to := loopDevice(t, image, "--read-only"), loopDevice(t, disk)
	recv := command(t, "recv -l 127.0.0.1:0", to).start()
	command(t, "send", recv.await(listeningOn), from).exits(0)
	recv.exits(0)
	equal(t, "the disk is right", contents(t, disk) == contents(t, image), true)
	command(t, "recv -l 127.0.0.1:0", from).exits(1, regexp.QuoteMeta(from)+".*read-only")
}

// The write goes through another node, so no timestamp shows it, as with a
// mounted file system.
func TestBlockDeviceWrittenDuringSend(t *testing.T) {
	t.Parallel()
	device := loopDevice(t, sparseImage(t, 8<<20))
	recv := command(t, "recv -l -w 64K 127.0.0.1:0")
	held, output, err := os.Pipe()
	must(t, err)
	defer held.Close()
	recv.cmd.Stdout = output
	send := command(t, "send -w 64K", recv.start().await(listeningOn), device).start()
	output.Close()
	_, err = held.Read(make([]byte, 1))
	must(t, err)
	inScratchMount(t, "cp -a "+device+" node; echo new | dd of=node conv=fsync").exits(0)
	_, err = io.Copy(io.Discard, held)
	must(t, err)
	send.exits(1, "a second reading differs")
	recv.exits(1, "reset by peer")
}

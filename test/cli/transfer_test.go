package cli

import (
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/xdpudt/xdpudt"
)

const listeningOn = `listening on (\S+)\n`

func randomFile(t *testing.T, size int) (path, data string) {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // it never fails
	path = tempFile(t, "in")
	must(t, os.WriteFile(path, b, 0o600))
	return path, string(b)
}

// feed gives p a standard input that stays open until the test closes it.
func feed(p *process, first string) *os.File {
	r, w, err := os.Pipe()
	must(p.t, err)
	p.t.Cleanup(func() { r.Close(); w.Close() })
	_, err = w.WriteString(first)
	must(p.t, err)
	p.cmd.Stdin = r
	return w
}

func TestTransfer(t *testing.T) {
	t.Parallel()
	for _, size := range []int{0, 1, 8956, 5<<20 + 1} {
		in, data := randomFile(t, size)
		out := tempFile(t, "out")
		recv := command(t, "recv -l 127.0.0.1:0", out).start()
		equal(t, "send's output", command(t, "send -b 1G -C daimd", recv.await(listeningOn), in).exits(0).output(), "")
		equal(t, "the file is right when send exits", contents(t, out) == data, true)
		recv.exits(0)

		send := command(t, "send --listen 127.0.0.1:0")
		send.cmd.Stdin = strings.NewReader(data)
		recv = command(t, "recv -q "+send.start().await(listeningOn)+" -").exits(0)
		equal(t, "the output is right", recv.output() == data, true)
		send.exits(0)
	}
}

func TestTransferWindow(t *testing.T) {
	t.Parallel()
	in, data := randomFile(t, 1<<20)
	recv := command(t, "recv -l -w 1K 127.0.0.1:0").start()
	command(t, "send --window 64K", recv.await(listeningOn), in).exits(0)
	equal(t, "the output is right", recv.exits(0, "raised to 64K").stdout.String() == data, true)
	command(t, "send -w 2G 127.0.0.1:"+heldPort(t), in).exits(1, "must be under 2G")

	recv = command(t, "recv -l -w 128K 127.0.0.1:0").start()
	conn, err := xdpudt.Dial(t.Context(), recv.await(listeningOn), nil)
	must(t, err)
	defer conn.Close()
	_, err = conn.Write([]byte("x"))
	must(t, err)
	eventually(t, "the byte is acknowledged", func() bool { return conn.Stats().BytesAcked > 0 })
	if window := conn.Stats().PeerWindowBytes; window <= 0 || window > 128<<10 {
		t.Errorf("recv -w 128K offers a window of %d bytes", window)
	}
}

// Whichever end stops, and however, the other fails and FILE is as it was.
func TestBrokenTransfer(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		stopSender bool
		signal     syscall.Signal
		status     int
		otherSays  string
	}{
		"sender interrupted":  {true, syscall.SIGINT, 130, "reset by peer"},
		"sender killed":       {true, syscall.SIGKILL, -1, "peer lost"},
		"receiver terminated": {false, syscall.SIGTERM, 143, "reset by peer"},
		"receiver killed":     {false, syscall.SIGKILL, -1, "peer lost"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			out := tempFile(t, "out")
			must(t, os.WriteFile(out, []byte("old"), 0o600))
			recv := command(t, "recv -l --peer-timeout 2s 127.0.0.1:0", out).start()
			send := command(t, "send --peer-timeout 2s "+recv.await(listeningOn))
			input := feed(send, "")
			send.start()
			// This is more than the pipe and the send queue hold, so some has arrived.
			_, err := input.Write(make([]byte, 4<<20))
			must(t, err)
			stopped, other := recv, send
			if c.stopSender {
				stopped, other = send, recv
			}
			stopped.signal(c.signal).exits(c.status)
			other.exits(1, c.otherSays)
			equal(t, "the file", contents(t, out), "old")
			if entries, _ := os.ReadDir(filepath.Dir(out)); len(entries) != 1 && stopped.cmd.ProcessState.Exited() {
				t.Errorf("left behind: %v", entries)
			}
		})
	}
}

func TestSenderHearsOfFailedWrite(t *testing.T) {
	t.Parallel()
	in, _ := randomFile(t, 100) // all of it is acknowledged before the write fails
	recv := command(t, "recv -l 127.0.0.1:0")
	r, w, err := os.Pipe()
	must(t, err)
	defer w.Close()
	r.Close()
	recv.cmd.Stdout = w
	command(t, "send", recv.start().await(listeningOn), in).exits(1, "reset by peer")
	recv.exits(1, "broken pipe")
}

func TestSpecialFilesAreWrittenInPlace(t *testing.T) {
	t.Parallel()
	in, data := randomFile(t, 300_000)
	fifo := tempFile(t, "fifo")
	must(t, syscall.Mkfifo(fifo, 0o600))
	recv := command(t, "recv -l 127.0.0.1:0", fifo).start()
	reader, err := os.Open(fifo)
	must(t, err)
	defer reader.Close()
	send := command(t, "send", recv.await(listeningOn), in).start()
	got, err := io.ReadAll(reader)
	must(t, err)
	equal(t, "the FIFO's data is right", string(got) == data, true)
	send.exits(0)
	recv.exits(0)
	info, err := os.Stat(fifo)
	must(t, err)
	equal(t, "type", info.Mode().Type(), os.ModeNamedPipe)
}

func TestTransferWithWrongPeer(t *testing.T) {
	t.Parallel()
	in, _ := randomFile(t, 100)
	addr := "127.0.0.1:" + heldPort(t)
	command(t, "send --connect-timeout 100", addr, in).exits(1, "no answer")
	command(t, "recv -l", addr).exits(1, "in use")

	first := command(t, "send -l 127.0.0.1:0", in).start()
	command(t, "send", first.await(listeningOn), in).exits(1)
	first.exits(1)

	// A peer that acknowledges everything and never closes does not hold send for ever.
	listener, err := xdpudt.Listen("127.0.0.1:0", nil)
	must(t, err)
	defer listener.Endpoint().Close()
	command(t, "send --confirm-timeout 100ms", listener.Addr().String(), in).exits(0, "has not said that it stored them")
}

func TestClosedStandardStreamsDrawWarnings(t *testing.T) {
	t.Parallel()
	redirected := func(line, redirection string) *process {
		p := command(t, line)
		p.cmd.Path, p.cmd.Args = "/bin/sh", append([]string{"sh", "-c", `exec "$@" ` + redirection, "sh"}, p.cmd.Args...)
		return p.start()
	}
	recv := redirected("recv -l 127.0.0.1:0", ">&-")
	redirected("send "+recv.await(listeningOn), "<&-").exits(0, "stdin is closed")
	recv.exits(0, "stdout is closed")

	recv = redirected("recv -l 127.0.0.1:0", ">/dev/null")
	equal(t, "send's output", redirected("send "+recv.await(listeningOn), "</dev/null").exits(0).output(), "")
	equal(t, "recv warns", strings.Contains(recv.exits(0).output(), "closed"), false)
}

func TestRecvFailsAfterStrayBenchClient(t *testing.T) {
	t.Parallel()
	recv := command(t, "recv -l 127.0.0.1:0").start()
	client := command(t, "bench -c 127.0.0.1 -p", recv.await(`listening on \S+:(\d+)\n`)).start()
	recv.await(`"hello"`)
	client.signal(syscall.SIGINT)
	recv.exits(1, "reset by peer")
}

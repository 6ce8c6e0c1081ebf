package cli

import (
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

const (
	endless       = "-t 0 -b 1M -i 0.1 "
	firstInterval = `sec .*bits/sec`
)

func TestServerOutlivesKilledClient(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "--snd-timeout 2000")
	victim := server.client(endless).start()
	victim.await(firstInterval)
	victim.signal(syscall.SIGKILL)
	equal(t, "bytes at once", server.client("-J -n 1M").exits(0).report().End.SumReceived.Bytes, 1<<20)
	server.await(`test from 127.0.0.1.*peer lost`)
	equal(t, "overlap afterwards", server.client("-J -n 1M").exits(0).report().XDPUDT.Overlap, false)
	server.signal(syscall.SIGTERM).exits(0)
}

func TestClientNoticesKilledServer(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "-i 0.1")
	lost, stalled := server.client(endless+"-J --snd-timeout 2000").start(), server.client(endless+"-R --rcv-timeout 1500").start()
	server.await(`test #1:.*` + firstInterval)
	server.await(`test #2:.*` + firstInterval)
	server.signal(syscall.SIGKILL)
	stalled.exits(1, "no data has moved for 1.5s", "receiver$")
	if r := lost.exits(1).report(); !strings.Contains(r.Error, "peer lost") || r.End.SumReceived.Bytes == 0 {
		t.Errorf("error %q with %+v", r.Error, r.End.SumReceived)
	}
}

func TestInterrupt(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "-i 0.1")
	client := server.client(endless + "-J -b 20M").start()
	server.await(firstInterval)
	r := client.signal(syscall.SIGINT).exits(0).report()
	equal(t, "error", r.Error, "interrupt - the client has terminated")
	if sent, received := r.End.SumSent.Bytes, r.End.SumReceived.Bytes; sent == 0 || sent != received {
		t.Errorf("sent %d and received %d", sent, received)
	}
	server.await(`receiver\n(.*\n)*.*the client has terminated`)

	client = server.client(endless + "-b 20M -R").start()
	client.await(firstInterval)
	server.signal(syscall.SIGINT).exits(0)
	client.exits(1, "receiver$", "the server has terminated")
}

func TestOverlapAndClientLimit(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "--max-clients 2")
	first := server.client(endless + "-b 20M").start()
	first.await(firstInterval)
	equal(t, "overlap", server.client("-J -n 1K").exits(0).report().XDPUDT.Overlap, true)
	server.client(endless).start().await(firstInterval)
	server.client("-n 1K").exits(1, "the server is busy")
	first.signal(syscall.SIGINT).exits(0, "^Overlap: ")
}

func TestServerLimits(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "--server-max-duration 1 --server-bitrate-limit 10M/0.5")
	server.client("-t 1 -O 1 -b 1M").exits(1, "allows tests of up to 1s")
	server.client("-t 0 -b 1M").exits(1, "allows tests of up to 1s")
	server.client("-t 1 -b 4M -P 3").exits(1, "allows 10.0 Mbit/s in all, and the test asks for 12.0 Mbit/s")
	server.client("-n 1G -C fixed:rate=100M").exits(1, "passed the 10.0 Mbit/s that this server allows")
	server.client("-n 1G -b 1M").exits(1, "passed this server's limit of 1s")
	server.client("-t 0.6 -b 10M").exits(0)
	server.client("-n 1 -M 10").exits(1, "from 532 to 8956")
}

func TestOneOff(t *testing.T) {
	t.Parallel()
	serveBench(t, "-1 --idle-timeout 0.1").exits(0)

	server := serveBench(t, "--one-off --server-max-duration 1")
	server.client("-t 2").exits(1)
	server.exits(1, "allows tests of up to")

	server = serveBench(t, "-1")
	first := server.client(endless + "-b 20M").start()
	first.await(firstInterval)
	server.client("-n 1").exits(1, "only one test")
	first.signal(syscall.SIGINT).exits(0)
	server.exits(1, "the client has terminated")
}

func TestServerAllowList(t *testing.T) {
	t.Parallel()
	serveBench(t, "--allow 198.18.0.0/15").client("--connect-timeout 200").exits(1, "unable to connect")
}

func TestReadiness(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "n") // a socket's name must be short
	must(t, err)
	defer os.RemoveAll(dir)
	socket, pidFile, log := filepath.Join(dir, "notify"), filepath.Join(dir, "pid"), filepath.Join(dir, "log")
	systemd, err := net.ListenPacket("unixgram", socket)
	must(t, err)
	defer systemd.Close()

	// The daemon ends by itself, even if this test fails.
	launcher := command(t, "bench -s -D -1 --idle-timeout 60 -B 127.0.0.1 -p 0", "-I", pidFile, "--logfile", log)
	launcher.cmd.Env = append(os.Environ(), "NOTIFY_SOCKET="+socket)
	launcher.exits(0)
	pid, err := strconv.Atoi(strings.TrimSpace(contents(t, pidFile)))
	must(t, err)
	must(t, syscall.Kill(pid, 0))
	must(t, systemd.SetReadDeadline(time.Now().Add(hangTimeout)))
	word := make([]byte, 64)
	n, _, err := systemd.ReadFrom(word)
	must(t, err)
	equal(t, "notification", string(word[:n]), "READY=1")

	_, port, _ := strings.Cut(contents(t, log), "listening on ")
	port, _, _ = strings.Cut(port, " ")
	command(t, "bench -s -D -B 127.0.0.1 -p "+port).exits(1, "in use")
	command(t, "bench -c 127.0.0.1 -n 1K -p "+port).exits(0)
	eventually(t, "the PID file is gone", func() bool { _, err := os.Stat(pidFile); return err != nil })
}

func TestUnprivileged(t *testing.T) {
	t.Parallel()
	server := readyServer(command(t, "bench -s -B 127.0.0.1 -p 0").unprivileged(), "127.0.0.1")
	server.client("-n 1M --verify").unprivileged().exits(0, "^Verified")
	command(t, "demo -t 0.2 -C fixed:rate=50M").unprivileged().exits(0, "^Running over loopback UDP, because", "every byte verified")
	command(t, "demo --rtt 10ms").unprivileged().exits(1, "--rtt needs private network namespaces")

	recv := command(t, "recv -l 127.0.0.1:0").unprivileged().start()
	send := command(t, "send "+recv.await(listeningOn)).unprivileged()
	send.cmd.Stdin = strings.NewReader("hello")
	send.exits(0)
	equal(t, "received", recv.exits(0).stdout.String(), "hello")
}

package cli

import (
	"bufio"
	"os"
	"strings"
	"syscall"
	"testing"
)

func TestClientStopsWhenItsReaderLeaves(t *testing.T) {
	t.Parallel()
	server := serveBench(t, "")
	for _, flags := range []string{"", "--json-stream"} {
		server.client("-t 0 -b 1M -i 0.1 "+flags).intoHead().exits(1, "broken pipe")
	}
}

func TestDemoStopsWhenItsReaderLeaves(t *testing.T) {
	t.Parallel()
	command(t, "demo -t 1h -C fixed:rate=10M").intoHead().exits(1, "broken pipe")
}

// intoHead starts p as "p | head -1" would, and returns once head has left.
func (p *process) intoHead() *process {
	p.t.Helper()
	r, w, err := os.Pipe()
	must(p.t, err)
	defer r.Close()
	p.cmd.Stdout = w
	p.start()
	w.Close()
	_, err = bufio.NewReader(r).ReadString('\n')
	must(p.t, err)
	return p
}

func TestUnwritablePlotIsRefusedBeforeTheTest(t *testing.T) {
	t.Parallel()
	client := command(t, "bench -c 127.0.0.1 --plot /rate.svg -p", heldPort(t)).unprivileged().exits(1, "cannot write /rate.svg")
	equal(t, "it connected", strings.Contains(client.output(), "Connecting"), false)
}

func TestArgumentsAreCheckedBeforeConnecting(t *testing.T) {
	t.Parallel()
	port, capture := heldPort(t), tempFile(t, "never.pcap")
	for _, flags := range []string{"-R --bidir", "-t 1 -n 1", "-P 129", "-l 2M", "-w 2G", "-b 1", "--latency -R", "--latency=x", "-4 -6"} {
		client := command(t, "bench -c 127.0.0.1 "+flags, "-p", port, "--pcap", capture).exits(1, "^Try 'xdpudt bench --help'")
		equal(t, "the output with "+flags, client.stdout.String(), "")
	}
	_, err := os.Stat(capture)
	equal(t, "the capture was left unopened", os.IsNotExist(err), true)
}

func TestOneOffServerWithoutClientPrintsJSON(t *testing.T) {
	t.Parallel()
	equal(t, "error", serveBench(t, "-1 --idle-timeout 0.1 -J").exits(0).report().Error, "idle timeout - no client has come")
	equal(t, "error", serveBench(t, "-1 -J").signal(syscall.SIGTERM).exits(0).report().Error, "interrupt - the server has terminated")
	serveBench(t, "-1 --idle-timeout 0.1 --json-stream").exits(0, `^{"event":"error","data":"idle timeout.*\n{"event":"end"`)

	server := serveBench(t, "-1 --idle-timeout 60 -J")
	server.client("-n 1K").exits(0)
	equal(t, "error after a test", server.exits(0).report().Error, "")
}

package cli

import (
	"os"
	"strings"
	"testing"
)

func newKey(t *testing.T) string {
	path := tempFile(t, "key")
	command(t, "keygen", path).exits(0)
	return path
}

func TestKeyedListenerWaitsForItsPeer(t *testing.T) {
	t.Parallel()
	key, other := newKey(t), newKey(t)
	in, data := randomFile(t, 5<<20+1)
	out := tempFile(t, "out")
	recv := command(t, "recv -l 127.0.0.1:0 --key", key, out).start()
	addr := recv.await(listeningOn)
	command(t, "send", addr, in).exits(1, "requires a key")
	command(t, "send --key", other, addr, in).exits(1, "different key")
	short := command(t, "send", addr)
	short.cmd.Stdin = strings.NewReader("x")
	short.exits(1, "requires a key")
	equal(t, "send's output", command(t, "send --key", key, addr, in).exits(0).output(), "")
	equal(t, "the file is right when send exits", contents(t, out) == data, true)
	recv.exits(0, "refused .*does not use a key", "refused .*different key")

	send := command(t, "send -l 127.0.0.1:0 --key", key, in).start()
	addr = send.await(listeningOn)
	equal(t, "what another key gets", command(t, "recv --key", other, addr).exits(1, "different key").stdout.String(), "")
	equal(t, "the output is right", command(t, "recv --key", key, addr).exits(0).output() == data, true)
	send.exits(0)
}

func TestKeyedBenchServer(t *testing.T) {
	t.Parallel()
	key := newKey(t)
	server := serveBench(t, "-1 --key "+key)
	server.client("-n 1M").exits(1, "key is required")
	server.client("-n 1M --key", newKey(t)).exits(1, "different key")
	server.client("-n 3M -P 2 --bidir --verify --key", key).exits(0)
	server.exits(0, "refused")
	serveBench(t, "").client("-n 1M --key", key).exits(1, "does not use a key")
}

func TestKeyFiles(t *testing.T) {
	t.Parallel()
	key := newKey(t)
	before := contents(t, key)
	command(t, "keygen", key).exits(1, "never overwritten")
	equal(t, "the key", contents(t, key), before)
	must(t, os.Chmod(key, 0o640))
	command(t, "send 127.0.0.1:9 --key", key).exits(1, "open to other users .*chmod 600")
	command(t, "send 127.0.0.1:9 --key", "").exits(1, "xdpudt keygen")
}

func TestDirectoriesPointToRsync(t *testing.T) {
	t.Parallel()
	command(t, "send 127.0.0.1:9", t.TempDir()).exits(1, "rsync -a -e 'xdpudt ssh'")
	command(t, "recv -l 127.0.0.1:0", t.TempDir()).exits(1, "rsync -a -e 'xdpudt ssh'")
}

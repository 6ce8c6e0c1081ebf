package cli

import (
	"io"
	"os"
	"testing"
)

func goodCopy(t *testing.T) string {
	path := tempFile(t, "out")
	must(t, os.WriteFile(path, []byte("good"), 0o600))
	return path
}

func awaitRead(t *testing.T, stdin *os.File) {
	eventually(t, "send has begun to read", func() bool {
		offset, err := stdin.Seek(0, io.SeekCurrent)
		return err == nil && offset > 0
	})
}

func TestChangedSourceFailsAtBothEnds(t *testing.T) {
	t.Parallel()
	const endlessBytes = 1 << 30 // at the rate below
	for name, c := range map[string]struct {
		flags  string
		change func(*os.File) error
	}{
		"shrinks":            {"", func(f *os.File) error { return f.Truncate(0) }},
		"grows":              {"", func(f *os.File) error { return f.Truncate(endlessBytes + 1) }},
		"rewritten, and key": {"--key " + newKey(t), func(f *os.File) error { _, err := f.WriteAt([]byte("new"), 0); return err }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			in, err := os.Create(tempFile(t, "in"))
			must(t, err)
			defer in.Close()
			must(t, in.Truncate(endlessBytes))
			out := goodCopy(t)
			recv := command(t, "recv -l 127.0.0.1:0 "+c.flags, out).start()
			send := command(t, "send -b 20M "+c.flags, recv.await(listeningOn))
			send.cmd.Stdin = in
			send.start()
			awaitRead(t, in)
			must(t, c.change(in))
			send.exits(1, "changed while it was being sent")
			recv.exits(1, "reset by peer")
			equal(t, "the copy", contents(t, out), "good")
		})
	}
}

func TestSourceEmptiedWhileSendListens(t *testing.T) {
	t.Parallel()
	in, _ := randomFile(t, 100)
	out := goodCopy(t)
	send := command(t, "send -l 127.0.0.1:0", in).start()
	addr := send.await(listeningOn)
	must(t, os.Truncate(in, 0))
	command(t, "recv", addr, out).exits(1)
	send.exits(1, "its size went from 100 to 0 bytes")
	equal(t, "the copy", contents(t, out), "good")
}

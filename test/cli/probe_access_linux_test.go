package cli

import (
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// measured is printed once a probe has run, even if a busy machine spoils its result.
const measured = "^Path (to|from) "

func TestProbeWithKey(t *testing.T) {
	t.Parallel()
	key := newKey(t)
	probe := "probe 127.0.0.1 --light -p " + serveBench(t, "--key "+key).port
	command(t, probe).exits(1, "requires a key")
	command(t, probe+" --key", newKey(t)).exits(1, "different key")
	command(t, probe+" --key", key).start().await(measured)
}

func TestProbeBySSH(t *testing.T) {
	t.Parallel()
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "bash")
	s.run("xdpudt", "probe", "far", "--ssh", "-R").start().await(measured)
	s.awaitNothingLeft()
}

package scripts

import (
	"context"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

func TestAcceptanceOnVeth(t *testing.T) {
	testenv.NeedXDP(t)
	testenv.NeedProgram(t, "jq", "jq")
	testenv.NeedProgram(t, "ping", "iputils-ping")
	l, binary := testenv.Pair(t, netlab.Options{}), testenv.Binary(t)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()

	server := exec.CommandContext(ctx, "env", "XDPUDT="+binary, "./acceptance.sh", l.B.Dev)
	if err := l.B.Start(server); err != nil {
		t.Fatal(err)
	}
	defer func() {
		cancel()
		_ = server.Wait() // killed
	}()
	accept := func(settings ...string) (string, error) {
		settings = append(settings, "XDPUDT="+binary, "XDPUDT_FLAGS=-b 50M", "RUN_SECONDS=0.2", "WARM_SECONDS=0")
		return l.A.Command(ctx, "env", append(settings, "./acceptance.sh", l.A.Dev, l.B.IPv4.String())...)
	}

	out, err := accept("WANT_MODE=copy", "WANT_GBITS=0")
	if err != nil || strings.Count(out, "| copy / copy |") != 4 || strings.Count(out, "| xdp / xdp |") != 4 || !strings.HasSuffix(out, "\nPASS\n") {
		t.Errorf("asked for what veth can do: %v\n%s", err, out)
	}
	testenv.NeedProgram(t, "nft", "nftables")
	const dropLong = "add table ip f; add chain ip f c { type filter hook input priority 0; }; add rule ip f c meta length > 1024 drop"
	if _, err := l.B.Command(ctx, "nft", dropLong); err != nil {
		t.Fatal(err)
	}
	out, err = accept()
	if err == nil || strings.Count(out, "FAIL: not zerocopy, under 9") != 2 || !strings.HasSuffix(out, "\nFAIL\n") ||
		!strings.Contains(out, "| 0 / 10 | FAIL") || strings.Count(out, "other traffic was lost") < 2 {
		t.Errorf("asked for zero-copy at line rate, of a host that loses long packets: %v\n%s", err, out)
	}
	t.Log(out)
}

package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// asMain makes the test binary act as the program.
const asMain = "BLOBSTORE_TEST_MAIN"

func TestMain(m *testing.M) {
	if os.Getenv(asMain) != "" {
		main()
		return
	}
	if err := os.Setenv(asMain, "1"); err != nil {
		panic(err)
	}
	m.Run()
}

// testCluster starts a cluster, and checks that all of it uses the path.
func testCluster(t *testing.T, path xdpudt.Path) (context.Context, *cluster) {
	t.Helper()
	var hosts *netlab.Lab
	if path == xdpudt.PathXDP {
		testenv.NeedXDP(t)
		hosts = testenv.Bridged(t, hostCount, netlab.Options{})
	}
	c, err := startCluster(hosts, clusterOptions{})
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), demoTimeout)
	t.Cleanup(func() {
		cancel()
		for node := range nodeCount {
			// A node that is killed has no exit status to report a race with.
			if log := c.logOf(node); t.Failed() || strings.Contains(log, "DATA RACE") {
				t.Errorf("node %d:\n%s", node, log)
			}
		}
		must(t, c.close())
	})
	if st := c.endpoint.Stats(); st.Path != path {
		t.Fatalf("the client is on %s", describe(&st))
	}
	for node := range nodeCount {
		wantPath(ctx, t, c, node, path)
	}
	return ctx, c
}

func wantPath(ctx context.Context, t *testing.T, c *cluster, node int, path xdpudt.Path) {
	t.Helper()
	st, err := c.await(ctx, node, "answer", func(nodeStatus) bool { return true })
	must(t, err)
	if st.Link.Path != path {
		t.Fatalf("node %d is on %s", node, describe(&st.Link))
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func hasXDP(t *testing.T, h *netlab.Host) bool {
	t.Helper()
	xdp := testenv.In(t, h, func() (netlink.Link, error) { return netlink.LinkByName(h.Dev) }).Attrs().Xdp
	return xdp != nil && xdp.Attached
}

// runDrill also takes raft's own word that the snapshot came from the leader.
func runDrill(ctx context.Context, t *testing.T, c *cluster, f fault) {
	t.Helper()
	const installed = "Installed remote snapshot"
	var before int
	repair := f.repair
	f.repair = func(node int) error {
		before = strings.Count(c.logOf(node), installed)
		return repair(node)
	}
	victim, err := c.drill(ctx, f, t.Output())
	must(t, err)
	if strings.Count(c.logOf(victim), installed) == before {
		t.Errorf("raft on node %d logged no snapshot from its leader", victim)
	}
	wantPath(ctx, t, c, victim, xdpudt.PathXDP)
}

func TestLeaderKilled(t *testing.T) {
	t.Parallel()
	ctx, c := testCluster(t, xdpudt.PathXDP)
	f := c.crash()
	f.cause = func(node int) error {
		host := c.lab.Hosts[node]
		if !hasXDP(t, host) {
			return errors.New("the live node has no XDP program")
		}
		// The first restart follows at once, and start does not try twice.
		for restart := true; ; restart = false {
			c.kill(node)
			if hasXDP(t, host) {
				return errors.New("an XDP program outlived its node")
			}
			if !restart {
				return nil
			}
			must(t, c.start(node))
			if !hasXDP(t, host) {
				return fmt.Errorf("the restarted node has no XDP program:\n%s", c.logOf(node))
			}
		}
	}
	runDrill(ctx, t, c, f)
}

func TestLeaderCutOff(t *testing.T) {
	t.Parallel()
	ctx, c := testCluster(t, xdpudt.PathXDP)
	runDrill(ctx, t, c, c.partition())
}

func TestAPI(t *testing.T) {
	t.Parallel()
	for _, path := range []xdpudt.Path{xdpudt.PathXDP, xdpudt.PathUDP} {
		t.Run(string(path), func(t *testing.T) {
			ctx, c := testCluster(t, path)
			checkBlobs(ctx, t, c)
			checkStrangers(ctx, t, c)
		})
	}
}

func checkBlobs(ctx context.Context, t *testing.T, c *cluster) {
	for _, size := range []int{0, 1, 1500, 1 << 20} {
		blob := make([]byte, size)
		_, _ = rand.Read(blob)
		key, err := c.put(ctx, blob)
		must(t, err)
		got, err := c.get(ctx, key)
		if err != nil || !bytes.Equal(got, blob) {
			t.Errorf("put %d bytes, got %d others: %v", size, len(got), err)
		}
	}
	if _, err := c.put(ctx, make([]byte, 4<<20)); status.Code(err) != codes.ResourceExhausted {
		t.Errorf("a blob past gRPC's limit: %v", err)
	}
	if _, err := c.get(ctx, keyOf([]byte("never put"))); status.Code(err) != codes.NotFound {
		t.Errorf("a missing blob: %v", err)
	}
}

func checkStrangers(ctx context.Context, t *testing.T, c *cluster) {
	addr := c.endpoint.Addr().(*net.UDPAddr).AddrPort().Addr()
	other, err := newAuthority()
	must(t, err)
	forged, err := other.issue(addr, x509.ExtKeyUsageClientAuth)
	must(t, err)
	forged.AuthorityDER = c.authority.cert.Raw
	for alert, id := range map[string]identity{
		"certificate required":          {AuthorityDER: forged.AuthorityDER},
		"unknown certificate authority": forged,
		"bad certificate":               c.configs[1].Identity, // a server's
	} {
		cfg, err := id.tlsConfig()
		must(t, err)
		if id.CertDER == nil {
			cfg.Certificates = nil
		}
		conn, err := dialGRPC(dialerOf(c.endpoint), c.configs[0].API.String(), cfg)
		must(t, err)
		stranger := client{nodes: []*grpc.ClientConn{conn}}
		if _, err := stranger.status(ctx, 0); !transient(err) {
			t.Errorf("%s: the call gave %v", alert, err)
		}
		conn.Close()

		// gRPC may report its failed write first, so ask TLS itself for the reason.
		raw, err := c.endpoint.Dial(ctx, c.configs[0].API.String())
		must(t, err)
		must(t, raw.SetDeadline(time.Now().Add(time.Minute)))
		cfg.ServerName, cfg.NextProtos = c.configs[0].API.Addr().String(), []string{"h2"}
		if _, err := tls.Client(raw, cfg).Read(make([]byte, 1)); err == nil || !strings.Contains(err.Error(), alert) {
			t.Errorf("got %v, want the alert %q", err, alert)
		}
		raw.Close()
	}
}

// TestDemo runs the command itself, with whatever privileges the test has.
func TestDemo(t *testing.T) {
	t.Parallel()
	self, err := os.Executable()
	must(t, err)
	scratch := t.TempDir()
	cmd := exec.CommandContext(t.Context(), self)
	cmd.Env = append(os.Environ(), "TMPDIR="+scratch)
	out, err := cmd.CombinedOutput()
	where := "network namespace of its own"
	if netlab.Available() != nil {
		where = "on loopback UDP"
	}
	if err != nil || !bytes.Contains(out, []byte(where)) || !bytes.Contains(out, []byte("were read back from each node")) {
		t.Errorf("%v:\n%s", err, out)
	}
	if left, _ := filepath.Glob(filepath.Join(scratch, "*")); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

package compat

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/sshlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// sshScript uses a client named xdpudt and a server named other.
const sshScript = `set -eo pipefail
export XDPUDT_SSH_OPTIONS='--remote-path other --connect-timeout 1m'
seq 1000000 >in
xdpudt ssh $OPTIONS $FAR 'cat; echo err >&2; exit 3' <in >out 2>err || echo status $?
cmp in out; grep -x err err
XDPUDT_SSH_OPTIONS+=" $OPTIONS" scp -S xdpudt-ssh in $FAR:copy; cmp in copy; rm copy
`

func TestSSH(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		if exec.Command(release.binary, "ssh", "--help").Run() != nil {
			t.Skip("the release has no ssh command")
		}
		testenv.NeedProgram(t, "sshd", "openssh-server")
		testenv.NeedProgram(t, "nft", "nftables")
		testenv.NeedProgram(t, "/usr/lib/openssh/sftp-server", "openssh-sftp-server")
		for client, server := range map[*version]*version{release: today, today: release} {
			t.Run(client.name+" calls "+server.name, func(t *testing.T) {
				t.Parallel()
				lab := testenv.Pair(t, netlab.Options{})
				site, err := sshlab.New("", "/bin/bash", client.binary)
				must(t, err)
				t.Cleanup(func() { must(t, site.Close()) })
				must(t, site.Install("other", server.binary))
				must(t, site.Serve(lab.B))
				run := func(script, options, want string) {
					t.Helper()
					ctx, cancel := context.WithTimeout(t.Context(), hangTimeout)
					defer cancel()
					var out strings.Builder
					cmd := site.Command(ctx, "bash", "-c", script)
					cmd.Env = append(cmd.Env, "OPTIONS="+options, fmt.Sprint("FAR=", lab.B.IPv4))
					cmd.Stdout, cmd.Stderr = &out, &out
					if err := lab.A.Run(cmd); err != nil || !strings.HasPrefix(out.String(), want) {
						notices, _ := os.ReadFile(filepath.Join(site.Home, "err")) // there may be none
						t.Errorf("with %s: %v\n%s\n%s", options, err, &out, notices)
					}
				}
				run(sshScript, "--no-fallback", "status 3\nerr\n")
				run("xdpudt bench -c $FAR -n 1M --verify --connect-timeout 1m --ssh --ssh-options '--remote-path other'", "", "")
				_, err = lab.A.Command(t.Context(), "nft", "table inet wall { chain in { type filter hook input priority 0; meta l4proto udp drop; }; }")
				must(t, err)
				run(sshScript, "--connect-timeout 1", "status 3\nerr\n")
			})
		}
	})
}

package cli

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/sshlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

var sshClient = flag.String("ssh-client", "", "the path of an ssh to use in place of the system's")

// sshSite is a user on a lab's host A, with a real sshd on host B.
type sshSite struct {
	*sshlab.Site
	t   *testing.T
	lab *netlab.Lab
}

func newSSHSite(t *testing.T, lab *netlab.Lab, shell string) sshSite {
	if testing.Short() {
		t.Skip("logins take much CPU time")
	}
	testenv.NeedProgram(t, "sshd", "openssh-server")
	site, err := sshlab.New("", testenv.NeedProgram(t, shell, shell), testenv.Binary(t))
	must(t, err)
	t.Cleanup(func() { must(t, site.Close()) })
	must(t, site.Serve(lab.B))
	if *sshClient != "" {
		must(t, os.Symlink(*sshClient, filepath.Join(site.Bin, "ssh")))
	}
	s := sshSite{site, t, lab}
	// The cheapest key exchange, since the tests log in a hundred times.
	s.write(".ssh/config", contents(t, s.file(".ssh/config"))+
		fmt.Sprintf("KexAlgorithms curve25519-sha256\nHost far\nHostName %s\n", lab.B.IPv4))
	return s
}

func (s sshSite) file(name string) string { return filepath.Join(s.Home, name) }

func (s sshSite) write(name, text string) {
	must(s.t, os.MkdirAll(filepath.Dir(s.file(name)), 0o755))
	// A child that another test forks meanwhile would hold a script open, and keep it from being run.
	syscall.ForkLock.RLock()
	err := os.WriteFile(s.file(name), []byte(text), 0o700)
	syscall.ForkLock.RUnlock()
	must(s.t, err)
	for ; name != "."; name = filepath.Dir(name) {
		must(s.t, os.Chown(s.file(name), sshlab.UID, sshlab.UID))
	}
}

// serve restarts sshd with these lines of configuration.
func (s sshSite) serve(config ...string) {
	s.Stop()
	must(s.t, s.Serve(s.lab.B, config...))
}

// restrictKey gives the user's key these options of authorized_keys.
func (s sshSite) restrictKey(options string) {
	s.write(".ssh/authorized_keys", options+" "+contents(s.t, s.file(".ssh/id_ed25519.pub")))
}

// run prepares a program of the user's on host A. A busy machine is given all
// the time that it needs to log in and to connect by UDP.
func (s sshSite) run(program ...string) *process {
	p := &process{t: s.t, cmd: s.Command(context.Background(), program...), host: s.lab.A, exited: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.stderr
	p.cmd.Env = append(p.cmd.Env, "XDPUDT_SSH_OPTIONS=--connect-timeout 1m --start-timeout 1m")
	return p
}

func (s sshSite) sh(script string) *process { return s.run("bash", "-ec", "set -o pipefail\n"+script) }

// block drops the UDP that arrives at a host, or with match a part of it.
func (s sshSite) block(h *netlab.Host, match string) {
	s.nft(h, "table inet wall { chain in { type filter hook input priority 0; meta l4proto udp "+match+" drop; }; }")
}

func (s sshSite) nft(h *netlab.Host, rules string) {
	_, err := h.Command(s.t.Context(), testenv.NeedProgram(s.t, "nft", "nftables"), rules)
	must(s.t, err)
}

// signal signals one of the user's processes, which must exist.
func (s sshSite) signal(h *netlab.Host, name string, signal syscall.Signal) {
	s.t.Helper()
	pid, found := s.leftIn(h)[name]
	if !found { // to kill, 0 is our own process group
		s.t.Fatalf("no %s is running, to be sent %v", name, signal)
	}
	must(s.t, syscall.Kill(pid, signal))
}

// leftIn returns the user's processes in a host, but for sshd's, by their names.
func (s sshSite) leftIn(h *netlab.Host) map[string]int {
	ns := testenv.In(s.t, h, func() (string, error) { return os.Readlink("/proc/thread-self/ns/net") })
	all, err := filepath.Glob("/proc/[0-9]*")
	must(s.t, err)
	found := map[string]int{}
	for _, dir := range all {
		theirs, _ := os.Readlink(dir + "/ns/net") // the process may have ended
		name, _ := os.ReadFile(dir + "/comm")
		info, err := os.Stat(dir)
		if theirs == ns && err == nil && info.Sys().(*syscall.Stat_t).Uid == sshlab.UID && !strings.HasPrefix(string(name), "sshd") {
			found[strings.TrimSpace(string(name))], _ = strconv.Atoi(filepath.Base(dir))
		}
	}
	return found
}

func (s sshSite) awaitNothingLeft() {
	s.t.Helper()
	eventually(s.t, "no process is left", func() bool { return len(s.leftIn(s.lab.A))+len(s.leftIn(s.lab.B)) == 0 })
}

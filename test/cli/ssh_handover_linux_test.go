package cli

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// ends waits for the process to end, with any status.
func (p *process) ends() {
	p.t.Helper()
	eventually(p.t, fmt.Sprint(p.cmd.Args, " ends"), func() bool {
		select {
		case <-p.exited:
			return true
		default:
			return false
		}
	})
}

func TestSSHForcedCommandRunsOnceWithTheUsersInput(t *testing.T) {
	t.Parallel()
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "bash")
	log := func() string {
		defer s.write("log", "")
		return contents(t, s.file("log"))
	}
	s.restrictKey(`command="echo $SSH_ORIGINAL_COMMAND >>log; cat >>log; exit 3"`)
	s.sh("xdpudt ssh --no-fallback far store").exits(255, "the key has a forced command")
	s.sh("xdpudt bench -c far --ssh").exits(1, "forced command")
	s.sh("echo data | xdpudt ssh far store").exits(3, "forced command; handing over")
	equal(t, "the log of a key's command", log(), "store\ndata\n")

	s.restrictKey("")
	s.serve("ForceCommand echo ran >>log; exec cat >>log 2>&1")
	s.sh("seq 2000000 >in; xdpudt ssh "+soon+" far store <in").exits(0, "seems to run a forced command")
	equal(t, "whether the log of a ForceCommand is right", log() == "ran\n"+contents(t, s.file("in")), true)
	s.sh("echo data | xdpudt ssh -oControlMaster=auto -oControlPersist=60 -S master "+soon+" far store; ssh -S master -O exit far").exits(0, "forced command")
	equal(t, "the same through a ControlMaster", log(), "ran\ndata\n")
	s.sh("xdpudt ssh --no-fallback "+soon+" far store").exits(255, "forced command, or needs a longer --start-timeout")

	s.serve("ForceCommand " + testenv.NeedProgram(t, sftpServer, "openssh-sftp-server"))
	s.sh("XDPUDT_SSH_OPTIONS='"+soon+"' scp -S xdpudt-ssh in far:out; cmp in out").exits(0, "seems to run a forced command")
}

func TestSSHSlowLoginLosesNothing(t *testing.T) {
	t.Parallel()
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "bash")
	// A passphrase that is typed late is asked for once, and the input waits for it.
	s.write("ask", "#!/bin/sh\necho >>asked; sleep 7; echo secret\n")
	s.sh(`cp .ssh/id_ed25519 plain; ssh-keygen -qpa 1 -N secret -f .ssh/id_ed25519
		echo data | SSH_ASKPASS=./ask SSH_ASKPASS_REQUIRE=force xdpudt ssh --start-timeout 6s --stats -oBatchMode=no far cat
		mv plain .ssh/id_ed25519`).exits(0, "^data$", "kernel UDP here")
	equal(t, "the questions", contents(t, s.file("asked")), "\n")

	// These logins are slow for just as long as it takes the input to come, or to end.
	s.write(".bashrc", "echo Welcome; [ -e one ] || head -c 1 >one\n")
	s.sh("seq 2000000 >in; xdpudt ssh --stats "+soon+" far cat <in | cmp - in").exits(0, "kernel UDP here")
	s.write(".bashrc", "[ -e all ] || cat >all\n")
	s.sh("echo data | xdpudt ssh "+soon+" far 'cat; exit 3'").exits(3, `\Adata\nxdpudt: .*raise --start-timeout\); handing over`)
}

func TestSSHStartsInThePasswdEntrysHomeAndShell(t *testing.T) {
	t.Parallel()
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "bash")
	s.write("sub/sub/file", "")
	s.write(".bashrc", "export HOME=/tmp SHELL=/bin/false X=x$X; cd sub\n")
	equal(t, "output", s.sh("xdpudt ssh --no-fallback far 'echo $0 $PWD $HOME $X'").exits(0).output(), "bash "+s.Home+"/sub /tmp x\n")
}

func TestSSHKeepsTheRestrictionsOfSFTP(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, sftpServer, "openssh-sftp-server")
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "bash")
	const put = "scp -S xdpudt-ssh conf/sftp far:copy"
	s.write("conf/sftp", "Subsystem sftp internal-sftp -R\n")
	s.serve("Include " + s.file("conf/*"))
	s.sh("XDPUDT_SSH_OPTIONS+=' --no-fallback' "+put).exits(1, "Permission denied")
	must(t, os.Chmod(s.file("conf/sftp"), 0))
	s.sh("echo >file; scp -S xdpudt-ssh file far:copy").exits(1, "not known: .*permission denied; handing over", "Permission denied")
	must(t, os.Chmod(s.file("conf/sftp"), 0o600))
	s.write("conf/sftp", "Subsystem sftp internal-sftp\n")
	s.sh(put).exits(1, "changed since sshd read it; handing over", "Permission denied")
}

func TestSSHBehindAWrapperNamedSSH(t *testing.T) {
	t.Parallel()
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "bash")
	const guard = "#!/bin/sh\necho >>calls; [ $(wc -l <calls) -lt 50 ] || exit 99\n"
	s.write("always/ssh", guard+`exec xdpudt ssh -oSetEnv=LC_A=b "$@"`)
	s.write("child/ssh", guard+`xdpudt-ssh "$@"`)
	s.write("some/ssh", guard+`case "$*" in *far*) exec xdpudt ssh "$@";; esac; exec /usr/bin/ssh "$@"`)
	s.sh("mkdir link; ln -s $(command -v xdpudt) link/ssh").exits(0)
	for _, dirs := range []string{"always", "some", "link", "child:$HOME/always"} {
		s.sh("rm -f calls; PATH=$HOME/"+dirs+":$PATH; ssh --stats far echo fast; echo echo plain | ssh -T far").exits(0, "^fast$", "kernel UDP here", "^plain$")
	}
}

func TestSSHAsksAboutTheRealCommand(t *testing.T) {
	t.Parallel()
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "bash")
	s.write("once", "Match exec \"test -e told || { touch told; echo Visit the portal >&2; }\"\nMatch all\nInclude config\n")
	s.sh("xdpudt ssh -F once far true").exits(0, "Visit the portal")

	// Debian 12's ssh lacks `Match command`, so a script stands in for it. -ssh-client tries the real one.
	s.write("ten/ssh", `#!/bin/sh
		case "$*" in -V) echo OpenSSH_10.0p1 >&2; exit;; *printenv*) set -- -oSetEnv=LC_A=matched "$@";; esac
		exec /usr/bin/ssh "$@"`)
	s.sh("PATH=$HOME/ten:$PATH xdpudt ssh far printenv LC_A").exits(0, "^matched$", "sets setenv by the command .*handing over")
	s.sh("PATH=$HOME/ten:$PATH xdpudt ssh --no-fallback -n far true").exits(0)
}

func TestSSHSaysWhenItCarriesNothing(t *testing.T) {
	t.Parallel()
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "bash")
	s.sh("xdpudt ssh --no-fallback -N -L 3333:localhost:1 far").exits(255, "only ssh itself .* --no-fallback")
	s.sh("xdpudt ssh --no-fallback -oSessionType=none far").exits(255, "only ssh itself .* --no-fallback")
	s.sh("xdpudt ssh --stats -W localhost:2222 far </dev/null").exits(0, "nothing goes over UDP", "^SSH-2")
	s.sh("xdpudt ssh --no-fallback -L 3333:localhost:1 far true").exits(0, "forwarded connections go through ssh")
	s.sh("xdpudt ssh --stats -R 3333:localhost:1 far true").exits(0, "forwarded connections go through ssh")
	equal(t, "notices about a query", s.sh("xdpudt ssh --stats --no-fallback -T -G far").exits(0).stderr.String(), "")
}

func TestSSHBindsTheDataAsSSHIsBound(t *testing.T) {
	t.Parallel()
	lab := testenv.Pair(t, netlab.Options{})
	s := newSSHSite(t, lab, "dash")
	// The address is on an interface from which no route would take it.
	const bound = "198.19.7.7"
	cable, _, err := lab.AddCable(lab.A, lab.B, "second", 9)
	must(t, err)
	must(t, lab.A.AddAddress(netip.MustParsePrefix(bound+"/32")))
	_, err = lab.B.Command(t.Context(), "ip", "route", "add", bound, "via", lab.A.IPv4.String())
	must(t, err)
	for options, source := range map[string]string{
		"-b " + bound: bound, "-oBindAddress=" + bound: bound, "-B " + cable.Dev: cable.IPv4.String(),
	} {
		s.nft(lab.B, "flush ruleset")
		s.block(lab.B, "ip saddr != "+source)
		s.sh(strings.ReplaceAll(`xdpudt ssh --no-fallback OPTIONS far true
			xdpudt bench -c far -n 10K --connect-timeout 1m --ssh --ssh-options 'OPTIONS'`, "OPTIONS", options)).exits(0)
	}
}

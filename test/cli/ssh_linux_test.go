package cli

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// likeSSH are scripts whose output and status must not depend on what $S is.
var likeSSH = []string{
	`$S far echo '"a  b"' "'c  d'" \$HOME '*' '$0' '$PWD' '$SHLVL' '\\' $'\'\xff\n\''`,
	`$S far 'echo out; echo err >&2; exit 7'`,
	`$S far 'exit 255'; echo $?; $S far 'kill -9 $$'; echo $?; $S far "sh -c 'kill \$\$'"`,
	`$S far no-such-program; echo $?; $S far 'if ('; echo $?; $S far '# nothing'`,
	`seq 400000 | $S far 'tac | tail -n 300000' | cksum`,
	`yes | $S far 'exit 3'; echo ${PIPESTATUS[@]}`,
	`yes | $S far 'yes; exit $?' | head -1; echo ${PIPESTATUS[@]}`,
	`$S far '(sleep 0.2; echo late) & echo early'; $S far '(sleep 0.2; echo late >&2) >/dev/null &'`,
	`rm -f go; $S far 'seq 200000 >&2; echo past; cat >/dev/null' 2> >(until [ -e go ]; do sleep 0.05; done; cksum >go) </dev/null | { read x; echo $x; : >go; }`,
	`rm -f go; $S far 'seq 200000; echo past >&2' 2> >(read x; echo $x >go) | { until [ -s go ]; do sleep 0.05; done; cat go; cksum; }`,
	`echo kept | { $S -qn4 far cat; $S far -oStdinNull=yes -l tester -- cat; cat; }`,
	`LC_X=y $S -xo SendEnv=LC_X -- ssh://tester@far:2222 'echo $LC_X' -n --stats`,
	`$S -G far | cksum; echo 'echo from input' | $S -T far`,
}

var sshOptions = flag.Bool("ssh-options", false, "also compare xdpudt ssh with ssh on its rarer options")

var likeSSHWithOptions = []string{
	`$S -tt far 'test -t 0 && echo terminal' </dev/null 2>&-; $S -t far 'test -t 0 || echo none' </dev/null`,
	`$S -V; $S -Z far true; $S -o RemoteCommand='echo set' far`,
	`$S -p 1 far true; echo $?; $S -o Nonsense=1 far true; echo $?; $S -s far nonsense`,
	`$S -W localhost:2222 far </dev/null | head -1 | cut -c 1-7; $S -L 3333:localhost:2222 far 'echo up; cat' < <(until ssh -p 3333 localhost true 2>&-; do sleep 0.05; done)`,
}

func TestSSHBehavesAsSSH(t *testing.T) {
	t.Parallel()
	lab := testenv.Pair(t, netlab.Options{})
	s := newSSHSite(t, lab, "bash")
	outcome := func(script, shell string) string {
		p := s.run("bash", "-c", fmt.Sprintf("S='%s'\n%s\necho status $?", shell, script)).exits(0)
		return p.stdout.String() + "\nstandard error:\n" + p.stderr.String()
	}
	wanted := map[string]string{}
	scripts := likeSSH
	if *sshOptions {
		scripts = slices.Concat(likeSSH, likeSSHWithOptions)
	}
	for _, script := range scripts {
		wanted[script] = outcome(script, "ssh")
		equal(t, script, outcome(script, "xdpudt ssh"), wanted[script])
	}
	s.awaitNothingLeft()

	s.block(lab.A, "")
	for _, script := range likeSSH[4:7] {
		got, notice, _ := strings.Cut(outcome(script, "xdpudt ssh --connect-timeout 1"), "xdpudt: ")
		equal(t, "through ssh, "+script, got, wanted[script])
		equal(t, "the notices in "+notice, strings.Count(notice, "carrying on through ssh"), 1)
	}
}

func TestSSHCarriesRsyncGitAndScpUnseen(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"rsync", "git"} {
		testenv.NeedProgram(t, program, program)
	}
	testenv.NeedProgram(t, "/usr/lib/openssh/sftp-server", "openssh-sftp-server")
	lab := testenv.Emulated(t, netlab.WireConfig{Loss: 0.005, ReverseLoss: 0.005})
	s := newSSHSite(t, lab, "bash")
	var udpBytes, otherBytes, sightings atomic.Int64
	lab.Wire.Tap(func(frame []byte) {
		const protocolAt, udp = 14 + 9, 17
		if frame[protocolAt] == udp {
			udpBytes.Add(int64(len(frame)))
		} else {
			otherBytes.Add(int64(len(frame)))
		}
		if bytes.Contains(frame, []byte("confidential")) {
			sightings.Add(1)
		}
	})
	s.write(".bashrc", "echo Welcome; printf 'no newline'\n")
	output := s.sh(`
		mkdir -p 'tree/a b' && cd tree
		seq -f 'confidential %g' 200000 >text
		touch -- -n $'new\nline' $'\xff\xfe' '$(x)*' "a b/it's confidential"
		ln -s nowhere soft; ln text hard; truncate -s 2M sparse; echo end >>sparse
		cd ..
		export RSYNC_RSH='xdpudt ssh' GIT_SSH_COMMAND='xdpudt ssh' XDPUDT_SSH_OPTIONS+=' --no-fallback'
		rsync -aHS tree/ 'far:pushed tree/'
		rsync -aHS 'tester@far:pushed tree/' pulled/
		diff -r --no-dereference tree pulled
		[ pulled/hard -ef pulled/text ]
		[ $(stat -c %b pulled/sparse) -lt 1000 ]

		scp -S xdpudt-ssh tree/text far:by-sftp
		scp -O -S xdpudt-ssh far:by-sftp by-scp
		cmp tree/text by-scp

		git init -q --bare -b main repo
		git clone -q far:repo one 2>/dev/null
		cp tree/text one; git -C one add text
		git -C one -c user.name=t -c user.email=t@example.net commit -qm confidential
		git -C one push -q origin HEAD:main
		git clone -q "ssh://far:2222$HOME/repo" two
		cmp tree/text two/text`).exits(0).output()
	equal(t, "output", strings.ReplaceAll(output, `xdpudt: left out of the output, as it came before the command on far: "Welcome\nno newline"`+"\n", ""), "")
	equal(t, "packets with content in clear text", sightings.Load(), 0)
	if udpBytes.Load() < 15e6 || otherBytes.Load() > 1e6 {
		t.Errorf("%d bytes went by UDP and %d otherwise", udpBytes.Load(), otherBytes.Load())
	}
}

func TestRsyncResumesAfterAKill(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, "rsync", "rsync")
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "bash")
	s.sh("head -c 30M /dev/urandom >large; mkdir to").exits(0)
	rsync := s.run("rsync", "--partial", "-e", "xdpudt ssh --bitrate 4M", "large", "far:to/").start()
	eventually(t, "a part has arrived", func() bool {
		parts, _ := os.ReadDir(s.file("to"))
		if len(parts) == 0 {
			return false
		}
		info, err := parts[0].Info()
		return err == nil && info.Size() > 0
	})
	s.signal(s.lab.A, "xdpudt", syscall.SIGKILL)
	<-rsync.exited
	s.awaitNothingLeft()
	s.sh("rsync --stats -e 'xdpudt ssh --stats --no-fallback' large far:to/; cmp large to/large").exits(0, `Matched data: [1-9]`, `xdpudt: sent .* MiB`, `xdpudt: bottleneck: the`)
}

func TestSSHEndsDieTogether(t *testing.T) {
	t.Parallel()
	lab := testenv.Pair(t, netlab.Options{})
	s := newSSHSite(t, lab, "bash")
	for _, c := range []struct {
		host   *netlab.Host
		victim string
		signal syscall.Signal
		status int
	}{
		{lab.A, "xdpudt", syscall.SIGUSR1, 255},
		{lab.A, "xdpudt", syscall.SIGKILL, -1},
		{lab.A, "ssh", syscall.SIGKILL, 255},
		{lab.B, "xdpudt", syscall.SIGKILL, 255},
	} {
		// One port for all shows that each frees it. Input and output are both stuck.
		p := s.run("xdpudt", "ssh", "--no-fallback", "--ports", "9000", "far", "sleep 1000 | { echo up; sleep 1000; }")
		zeros, err := os.Open("/dev/zero")
		must(t, err)
		p.cmd.Stdin = zeros
		p.start().await("up")
		must(t, zeros.Close())
		s.signal(c.host, c.victim, c.signal)
		p.exits(c.status)
		s.awaitNothingLeft()
	}

	s.run("xdpudt", "ssh", "far", "(until [ -e go ]; do sleep 0.05; done; echo alive >said) >&- 2>&- &").exits(0)
	s.sh("touch go; until [ -s said ]; do sleep 0.05; done").exits(0)

	p := s.run("xdpudt", "ssh", "--no-fallback", "--peer-timeout", "4s", "far", "echo up; sleep 1000").start()
	p.await("up")
	s.block(lab.A, "")
	p.exits(255, "has not answered over UDP|lost the connection")
	s.awaitNothingLeft()
}

func TestSSHFindsAWay(t *testing.T) {
	t.Parallel()
	lab := testenv.Routed(t, netlab.Options{})
	s := newSSHSite(t, lab, "dash")
	overUDP := func(args string) {
		t.Helper()
		equal(t, args, s.sh("seq 100000 | xdpudt ssh --no-fallback "+args+" wc -l").exits(0).output(), "100000\n")
	}
	nft := func(h *netlab.Host, rules string) { s.nft(h, "flush ruleset; "+rules) }
	overUDP(lab.B.IPv6.String())
	overUDP("-o ControlMaster=auto -o ControlPersist=60 -S master far")
	overUDP("-S master far")
	s.sh("xdpudt ssh -S master -O exit far").exits(0)

	// The server is behind a NAT, by an address that it does not know.
	nft(lab.ToA, fmt.Sprintf("table ip nat { chain in { type nat hook prerouting priority 0; ip daddr %s dnat to %s; }; }", lab.ToA.IPv4, lab.B.IPv4))
	overUDP(lab.ToA.IPv4.String())
	// The client is behind a NAT.
	nft(lab.ToA, "table ip nat { chain out { type nat hook postrouting priority 0; masquerade random; }; }")
	overUDP("far")
	nft(lab.ToA, "")

	// Dropping the first step of a handshake lets a host dial, but not be dialled.
	const noCalls = "@th,64,32 0x80000000 @th,160,32 0"
	s.block(lab.B, noCalls)
	overUDP("far")
	s.block(lab.A, noCalls)
	s.sh("xdpudt ssh --no-fallback --connect-timeout 300 far touch ran").exits(255, "UDP does not get through .* --no-fallback")
	s.sh("! [ -e ran ]").exits(0)
	must(t, s.Serve(lab.ToA))
	jump := s.sh("seq 1000000 | xdpudt ssh --connect-timeout 300 --stats -J "+lab.ToA.IPv4.String()+" far cat | tail -1").exits(0, "^1000000$", "bottleneck: ssh")
	equal(t, "notices", strings.Count(jump.stderr.String(), "carrying on"), 1)
	s.sh("xdpudt bench -c far --ssh --connect-timeout 300").exits(1, "UDP does not get through .* --ports")
}

func TestSSHGivesOtherPeersNothing(t *testing.T) {
	t.Parallel()
	lab := testenv.Pair(t, netlab.Options{})
	s := newSSHSite(t, lab, "bash")
	// The real client is kept out until the others have tried.
	s.block(lab.B, "udp sport 9000")
	s.block(lab.A, "udp dport 9000")
	client := s.run("xdpudt", "ssh", "--no-fallback", "--ports", "9000", "far", "echo secret").start()
	port := lab.B.IPv4.String() + ":9000"
	s.sh("xdpudt keygen key; xdpudt recv --connect-timeout 1m --key key "+port).exits(1, "different key")
	s.sh("echo hello there | xdpudt send "+port).exits(1, "requires a key")
	idle := s.run("xdpudt", "recv", port).start()
	for _, h := range lab.Hosts {
		s.nft(h, "flush ruleset")
	}
	equal(t, "the client's output", client.exits(0).output(), "secret\n")
	equal(t, "what the idle peer got", idle.exits(1).stdout.String(), "")
}

func TestSSHLoginShells(t *testing.T) {
	t.Parallel()
	for shell, script := range map[string]string{"bash": ".bashrc", "tcsh": ".tcshrc"} {
		s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), shell)
		s.write(script, "echo Welcome\nsh -c 'echo Warning >&2'\n")
		s.sh(`mkdir "it's here!"; ln -s $(command -v xdpudt) "it's here!/x"`).exits(0)
		p := s.run("xdpudt", "ssh", "--remote-path", "~/it's here!/x", "far", "echo $0; exit 4").exits(4)
		equal(t, "output", p.stdout.String(), shell+"\n")
		equal(t, "the script's warnings", p.stderr.String(), "Warning\nxdpudt: left out of the output, as it came before the command on far: \"Welcome\\n\"\n")
		s.run("xdpudt", "ssh", "--remote-path", "absent", "far", "exit 4").exits(4, "far: absent .*Install .*--remote-path; handing over")
	}
}

func TestSSHExplainsFailures(t *testing.T) {
	t.Parallel()
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "bash")
	s.sh("xdpudt ssh --no-fallback --remote-path /bin/false far true").exits(255, "too old")
	s.sh("xdpudt ssh --no-fallback --ports 1-5 far true").exits(255, "on far: UDP ports 1-5 .*widen --ports")
	s.sh("xdpudt ssh --remote-dev "+s.lab.B.Dev+" far true").exits(255, "(?i)on far: .*cap_")
	s.sh("xdpudt ssh far echo lost >/dev/full").exits(255, "no space left")
	s.sh("xdpudt ssh --no-fallback -tt far true").exits(255, "only ssh itself")
	s.sh("xdpudt ssh --prots 1 far true").exits(255, "unknown flag: --prots")
	s.sh("xdpudt ssh-remote 2 shell").exits(0, "older than the client's")
}

func TestBenchBySSH(t *testing.T) {
	t.Parallel()
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "bash")
	r := s.sh("xdpudt bench -c tester@far --ssh -p 9100 -n 2M -P 2 --bidir --verify -J --connect-timeout 1m").exits(0).report()
	equal(t, "port", r.Start.ConnectingTo.Port, 9100)
	s.awaitNothingLeft()

	long := s.run("xdpudt", "bench", "-c", "far", "--ssh", "--ssh-options", "--ports 9200", "-t0", "-b1M").start()
	long.await("connected")
	s.sh("xdpudt bench -p 9200 -c "+s.lab.B.IPv4.String()).exits(1, "key is required")
	long.signal(syscall.SIGINT).exits(0)
	s.awaitNothingLeft()
}

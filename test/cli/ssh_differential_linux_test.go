package cli

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

var (
	sshLogins = flag.Uint64("ssh-logins", 60, "random logins to compare between xdpudt ssh and ssh")
	sshSeed   = flag.Uint64("ssh-seed", 0, "the seed of the first of them")
)

// TestSSHMatchesSSHOnRandomLogins runs each login through ssh and through
// xdpudt, from the same files, and compares what comes of it.
func TestSSHMatchesSSHOnRandomLogins(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, "rrsync", "rsync")
	testenv.NeedProgram(t, sftpServer, "openssh-sftp-server")
	s := newSSHSite(t, testenv.Pair(t, netlab.Options{}), "bash")
	clientConfig := contents(t, s.file(".ssh/config"))
	notices := 0
	for seed := *sshSeed; seed < *sshSeed+*sshLogins; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			s := sshSite{s.Site, t, s.lab}
			l := drawLogin(rand.New(rand.NewPCG(seed, 0)))
			must(t, s.SetShell(testenv.NeedProgram(t, l.shell, l.shell)))
			s.restrictKey(l.keyOptions)
			s.write(".ssh/config", l.clientConfig+"\nHost *\n"+clientConfig)
			s.write(".ssh/sshd.d/included.conf", l.includedConfig+"\n")
			want, got := s.outcomeOf(l, "ssh"), s.outcomeOf(l, "xdpudt-ssh")
			if got.notices != "" {
				notices++
			}
			l.compare(t, got, want)
			if t.Failed() {
				t.Logf("the notices:\n%s\nthe login: %+v", got.notices, l)
			}
		})
	}
	t.Logf("%d of %d logins had a notice", notices, *sshLogins)
}

type loginOutcome struct {
	stdout, stderr, files string
	status                int
	// notices are xdpudt's own lines of standard error.
	notices string
}

var noticeLine = regexp.MustCompile(`xdpudt: .*\n`)

func (s sshSite) outcomeOf(l randomLogin, program string) loginOutcome {
	s.Stop()
	entries, err := os.ReadDir(s.Home)
	must(s.t, err)
	for _, entry := range entries {
		if entry.Name() != ".ssh" && entry.Name() != ".local" {
			must(s.t, os.RemoveAll(s.file(entry.Name())))
		}
	}
	for _, name := range []string{"file", "backup", "sub/file", "sub/sub/file", "other/file", ".local/share/fish/generated_completions/none"} {
		s.write(name, "the former "+name+"\n")
	}
	s.write(startupFiles[l.shell], l.startup)
	s.serve("Include "+s.file(".ssh/sshd.d/*.conf"), "PermitUserEnvironment yes", l.serverConfig)

	p := s.run("bash", "--norc", "-c", "S="+program+"\n"+l.script)
	p.cmd.Env[len(p.cmd.Env)-1] += " " + l.options
	p.start().ends()
	stderr := p.stderr.String()
	return loginOutcome{
		stdout: p.stdout.String(), status: p.cmd.ProcessState.ExitCode(), files: s.listFiles(),
		stderr: noticeLine.ReplaceAllString(stderr, ""), notices: strings.Join(noticeLine.FindAllString(stderr, -1), ""),
	}
}

// listFiles leaves out hidden ones, among which shells keep caches.
func (s sshSite) listFiles() string {
	var list strings.Builder
	must(s.t, filepath.WalkDir(s.Home, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || entry.Name()[0] != '.' && entry.IsDir():
			return err
		case entry.IsDir():
			return fs.SkipDir
		case entry.Name()[0] == '.':
			return nil
		}
		info, err := entry.Info()
		if err == nil {
			fmt.Fprintf(&list, "%s %v %.4x\n", strings.TrimPrefix(path, s.Home), info.Mode(), sha256.Sum256([]byte(contents(s.t, path))))
		}
		return err
	}))
	return list.String()
}

func (l randomLogin) compare(t *testing.T, got, want loginOutcome) {
	if strings.Contains(got.notices, "left out of the output") {
		want.stdout = strings.Replace(want.stdout, greeting+"\n", "", 1)
	}
	if strings.Contains(got.notices, "handing over") {
		// The first login may have printed something too.
		got.stderr = got.stderr[max(len(got.stderr)-len(want.stderr), 0):]
		if !l.mayHandOver {
			t.Error("an ordinary login was handed over")
		}
	}
	// Two programs at once may print in either order.
	sorted := func(text string) string { return strings.Join(slices.Sorted(strings.Lines(text)), "") }
	equal(t, "the status", got.status, want.status)
	equal(t, "the output", got.stdout, want.stdout)
	equal(t, "standard error", sorted(got.stderr), sorted(want.stderr))
	equal(t, "the list of files", got.files, want.files)
}

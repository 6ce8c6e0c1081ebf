// Package sshlab runs a real OpenSSH server and its clients in a lab's hosts, as
// a user without privileges. That user exists only in private mount namespaces.
package sshlab

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
)

// The user, and the port of sshd.
const (
	User = "tester"
	UID  = 61000
	Port = 2222
)

// Site is a folder with one user's home, keys and programs, which all hosts share.
// In its ssh configuration every host has the right port and key.
type Site struct {
	// Home is the user's, and Bin is first on the PATH at both ends.
	Dir, Home, Bin string
	servers        []server
}

type server struct {
	*exec.Cmd
	// ended is closed with sshd's log, which outlasts the process that we kill.
	ended chan struct{}
}

// New makes a site in a new folder of parent, or of the temporary folder. The
// user has the given login shell, and xdpudt is a copy of binary.
func New(parent, shell, binary string) (*Site, error) {
	dir, err := os.MkdirTemp(parent, "sshlab")
	if err != nil {
		return nil, err
	}
	s := &Site{Dir: dir, Home: filepath.Join(dir, "home"), Bin: filepath.Join(dir, "bin")}
	setup := exec.Command("sh", "-ec", `
		mkdir -p bin home/.ssh
		cp "$1" bin/xdpudt
		ln -s xdpudt bin/xdpudt-ssh
		touch passwd
		cd home/.ssh
		for key in host id_ed25519; do ssh-keygen -q -t ed25519 -N '' -f $key; done
		cp id_ed25519.pub authorized_keys
		echo "* $(cat host.pub)" >known_hosts
		printf '%s\n' "Port $2" 'HostKeyAlias lab' 'BatchMode yes' >config
		chown -R $3:$3 ..
		chmod 755 ../.. ../../bin ../../bin/xdpudt
		chmod 644 config ../../passwd`,
		"sh", binary, fmt.Sprint(Port), fmt.Sprint(UID))
	setup.Dir = dir
	if out, err := setup.CombinedOutput(); err != nil {
		return nil, errors.Join(fmt.Errorf("set up the site: %w: %s", err, out), s.Close())
	}
	if err := s.SetShell(shell); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// SetShell changes the user's login shell.
func (s *Site) SetShell(shell string) error {
	passwd := fmt.Sprintf("root:x:0:0::/:/bin/sh\n%s:x:%d:%[2]d::%s:%s\n", User, UID, s.Home, shell)
	return os.WriteFile(filepath.Join(s.Dir, "passwd"), []byte(passwd), 0o644)
}

// Install copies a program into Bin.
func (s *Site) Install(name, program string) error {
	// A child of ours that inherited the open copy would keep it from being run.
	if out, err := exec.Command("install", "-m", "755", program, filepath.Join(s.Bin, name)).CombinedOutput(); err != nil {
		return fmt.Errorf("install %s: %w: %s", name, err, out)
	}
	return nil
}

// Command prepares a program to run as the user, in the user's home. Start it in
// a host. Its process is the program's own.
func (s *Site) Command(ctx context.Context, program ...string) *exec.Cmd {
	return s.command(ctx, nil, program)
}

func (s *Site) command(ctx context.Context, isolation, program []string) *exec.Cmd {
	become := fmt.Sprintf(`mount --bind "$0" /etc/passwd && exec setpriv --reuid %d --regid %[1]d --clear-groups --pdeathsig keep "$@"`, UID)
	args := slices.Concat(isolation, []string{"--mount", "sh", "-c", become, filepath.Join(s.Dir, "passwd")}, program)
	cmd := exec.CommandContext(ctx, "unshare", args...)
	cmd.Dir, cmd.Env = s.Home, []string{"HOME=" + s.Home, s.path()}
	return cmd
}

func (s *Site) path() string { return "PATH=" + s.Bin + ":/usr/local/bin:/usr/bin:/bin" }

// Serve starts sshd in a host, and returns once it listens. It has a PID
// namespace, so that whatever it starts ends with it. The given lines of
// configuration come after a few of our own. With none, sftp is internal-sftp.
func (s *Site) Serve(h *netlab.Host, config ...string) error {
	sshd, err := exec.LookPath("sshd")
	if err == nil {
		sshd, err = filepath.EvalSymlinks(sshd)
	}
	if err != nil {
		return fmt.Errorf("%w (it is in Debian's openssh-server)", err)
	}
	if len(config) == 0 {
		config = []string{"Subsystem sftp internal-sftp"}
	}
	options := []string{"PidFile none", "StrictModes no", "MaxStartups 100", "AcceptEnv LC_* GIT_PROTOCOL", "SetEnv " + s.path()}
	// From OpenSSH 9.8 on it has helpers, which an unpacked package keeps beside it.
	for option, name := range map[string]string{"SshdSessionPath": "sshd-session", "SshdAuthPath": "sshd-auth"} {
		if helper, err := exec.LookPath(filepath.Join(sshd, "../../lib/openssh", name)); err == nil {
			options = append(options, option+" "+helper)
		}
	}
	file := filepath.Join(s.Dir, fmt.Sprint("sshd_config.", len(s.servers)))
	if err := os.WriteFile(file, []byte(strings.Join(slices.Concat(options, config), "\n")+"\n"), 0o644); err != nil {
		return err
	}
	program := []string{sshd, "-De", "-f", file, "-p", fmt.Sprint(Port), "-h", filepath.Join(s.Home, ".ssh/host")}
	cmd := s.command(context.Background(), []string{"--pid", "--fork", "--kill-child", "--mount-proc"}, program)
	log, err := cmd.StderrPipe()
	if err == nil {
		err = h.Start(cmd)
	}
	if err != nil {
		return err
	}
	ended := make(chan struct{})
	s.servers = append(s.servers, server{cmd, ended})
	defer func() {
		go func() {
			_, _ = io.Copy(io.Discard, log)
			close(ended)
		}()
	}()
	var said strings.Builder
	for lines, sockets := bufio.NewScanner(log), 0; lines.Scan(); {
		fmt.Fprintln(&said, lines.Text())
		if strings.HasPrefix(lines.Text(), "Server listening") {
			sockets++
			if sockets == 2 { // IPv4 and IPv6
				return nil
			}
		}
	}
	return fmt.Errorf("sshd did not start: %s", &said)
}

// Stop ends the servers and all that they have started.
func (s *Site) Stop() {
	for _, server := range s.servers {
		_ = server.Process.Kill() // the lab may have done so
		<-server.ended
		_ = server.Wait()
	}
	s.servers = nil
}

// Close stops the servers and removes the folder.
func (s *Site) Close() error {
	s.Stop()
	return os.RemoveAll(s.Dir)
}

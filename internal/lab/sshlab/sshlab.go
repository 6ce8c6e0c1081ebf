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
	servers        []*exec.Cmd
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
		printf '%s\n' root:x:0:0::/:/bin/sh "$2" >passwd
		cd home/.ssh
		for key in host id_ed25519; do ssh-keygen -q -t ed25519 -N '' -f $key; done
		cp id_ed25519.pub authorized_keys
		echo "* $(cat host.pub)" >known_hosts
		printf '%s\n' "Port $3" 'HostKeyAlias lab' 'BatchMode yes' >config
		chown -R $4:$4 ..
		chmod 755 ../.. ../../bin ../../bin/xdpudt
		chmod 644 config ../../passwd`,
		"sh", binary, fmt.Sprintf("%s:x:%d:%[2]d::%s:%s", User, UID, s.Home, shell), fmt.Sprint(Port), fmt.Sprint(UID))
	setup.Dir = dir
	if out, err := setup.CombinedOutput(); err != nil {
		return nil, errors.Join(fmt.Errorf("set up the site: %w: %s", err, out), s.Close())
	}
	return s, nil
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
// namespace, so that whatever it starts ends with it.
func (s *Site) Serve(h *netlab.Host) error {
	sshd, err := exec.LookPath("sshd")
	if err == nil {
		sshd, err = filepath.EvalSymlinks(sshd)
	}
	if err != nil {
		return fmt.Errorf("%w (it is in Debian's openssh-server)", err)
	}
	program := []string{sshd, "-De", "-f", os.DevNull, "-p", fmt.Sprint(Port), "-h", filepath.Join(s.Home, ".ssh/host")}
	options := []string{"PidFile none", "StrictModes no", "MaxStartups 100", "AcceptEnv LC_* GIT_PROTOCOL", "Subsystem sftp internal-sftp", "SetEnv " + s.path()}
	// From OpenSSH 9.8 on it has helpers, which an unpacked package keeps beside it.
	for option, name := range map[string]string{"SshdSessionPath": "sshd-session", "SshdAuthPath": "sshd-auth"} {
		if helper, err := exec.LookPath(filepath.Join(sshd, "../../lib/openssh", name)); err == nil {
			options = append(options, option+" "+helper)
		}
	}
	for _, option := range options {
		program = append(program, "-o", option)
	}
	cmd := s.command(context.Background(), []string{"--pid", "--fork", "--kill-child", "--mount-proc"}, program)
	log, err := cmd.StderrPipe()
	if err == nil {
		err = h.Start(cmd)
	}
	if err != nil {
		return err
	}
	s.servers = append(s.servers, cmd)
	var said strings.Builder
	for lines, sockets := bufio.NewScanner(log), 0; lines.Scan(); {
		fmt.Fprintln(&said, lines.Text())
		if strings.HasPrefix(lines.Text(), "Server listening") {
			if sockets++; sockets == 2 { // IPv4 and IPv6
				go func() { _, _ = io.Copy(io.Discard, log) }()
				return nil
			}
		}
	}
	return fmt.Errorf("sshd did not start: %s", &said)
}

// Close stops the servers and removes the folder.
func (s *Site) Close() error {
	for _, server := range s.servers {
		_ = server.Process.Kill() // the lab may have done so
		_ = server.Wait()
	}
	return os.RemoveAll(s.Dir)
}

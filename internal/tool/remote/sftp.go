package remote

import (
	"errors"
	"os/exec"
	"strings"
)

// sftpServers are where systems keep OpenSSH's program.
var sftpServers = []string{
	"/usr/lib/openssh/sftp-server", "/usr/libexec/openssh/sftp-server", "/usr/lib/ssh/sftp-server",
	"/usr/libexec/ssh/sftp-server", "/usr/libexec/sftp-server",
}

// subsystem is what sshd runs for sftp. One field is set.
type subsystem struct {
	// command is for the login shell.
	command string
	// program stands in for internal-sftp, which runs without a shell.
	program []string
}

// findSFTP returns an error unless it is sure what sshd would run.
func findSFTP() (subsystem, error) {
	config, err := findSSHDConfig()
	if err != nil {
		return subsystem{}, err
	}
	words, err := config.sftp()
	if err != nil {
		return subsystem{}, err
	}
	if words[0] != "internal-sftp" {
		return subsystem{command: strings.Join(words, " ")}, nil
	}
	for _, program := range sftpServers {
		if _, err := exec.LookPath(program); err == nil {
			return subsystem{program: append([]string{program}, words[1:]...)}, nil
		}
	}
	return subsystem{}, errors.New("there is no sftp-server program")
}

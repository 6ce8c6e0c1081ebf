package remote

import (
	"os"
	"os/exec"
	"strings"
)

const sshdConfig = "/etc/ssh/sshd_config"

// sftpServers are where systems keep OpenSSH's program.
var sftpServers = []string{
	"/usr/lib/openssh/sftp-server", "/usr/libexec/openssh/sftp-server", "/usr/lib/ssh/sftp-server",
	"/usr/libexec/ssh/sftp-server", "/usr/libexec/sftp-server", "sftp-server",
}

// sftpCommand returns the command of sshd's sftp subsystem, with its options if
// we may read them, or nothing if there is no such program.
func sftpCommand(configFile string) string {
	var options []string
	config, _ := os.ReadFile(configFile) // on some systems only root may
	for line := range strings.Lines(string(config)) {
		if words := strings.Fields(line); len(words) > 2 && strings.EqualFold(words[0], "Subsystem") && words[1] == "sftp" {
			if words[2] != "internal-sftp" {
				return strings.Join(words[2:], " ")
			}
			options = words[3:]
			break
		}
	}
	for _, program := range sftpServers {
		if _, err := exec.LookPath(program); err == nil {
			return strings.Join(append([]string{program}, options...), " ")
		}
	}
	return ""
}

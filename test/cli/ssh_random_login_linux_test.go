package cli

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

const (
	sftpServer = "/usr/lib/openssh/sftp-server"
	// greeting is what a start-up file prints on standard output.
	greeting = "Welcome"
	// soon makes xdpudt take a silent session for a forced command's.
	soon = "--start-timeout 50ms"
)

var startupFiles = map[string]string{
	"bash": ".bashrc", "rbash": ".bashrc", "dash": ".profile", "zsh": ".zshenv", "tcsh": ".tcshrc",
	"fish": ".config/fish/config.fish", "git-shell": ".profile",
}

// randomLogin is an account, both ends' configuration, and a script that runs $S once.
type randomLogin struct {
	shell, startup, keyOptions                 string
	serverConfig, includedConfig, clientConfig string
	script                                     string
	// options are for xdpudt.
	options     string
	mayHandOver bool
}

func (l randomLogin) usesSFTP() bool {
	return strings.Contains(l.script, "-S $S") && !strings.Contains(l.script, "-O")
}

func pick[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

func drawLogin(rng *rand.Rand) randomLogin {
	l := randomLogin{shell: pick(rng, "bash", "bash", "bash", "dash", "zsh", "tcsh", "fish")}
	plain := rng.IntN(5) < 3 // a command, as against a protocol that any other output would break
	if plain {
		l.script = pick(rng, "", "echo short | ", "seq 200000 | ") + "$S " + pick(rng, "", "", "-T ", "-q ", "-C ", "-4 ") + "far " + pick(rng,
			`'pwd; umask; printenv HOME SHELL PATH SET GUARD SHLVL'`, `'sh -c "env" | grep -v "^SSH_C\|^_=" | sort'`,
			`'cat >stored'`, `'cksum; ls; exit 3'`, `'echo new >>file; cat absent'`, `defined`, `'sh -c "echo a; echo b >&2"'`)
	} else {
		l.script = pick(rng,
			`rsync -e $S file far:copy`, `rsync -e $S far:file copy`, `scp -O -S $S file far:copy`,
			`scp -S $S file far:copy`, `scp -S $S far:file copy`, `printf '%s\n' pwd 'put file new' 'rm backup' | sftp -b - -S $S far`)
	}
	l.drawStartup(rng, plain)
	l.drawSFTP(rng)
	l.drawClientConfig(rng)
	l.drawRestriction(rng, plain)
	return l
}

// drawStartup leaves out effects outside the shell that add up, such as a line
// appended to a file, since xdpudt is known to cause them twice.
func (l *randomLogin) drawStartup(rng *rand.Rand, mayPrint bool) {
	set := func(name, value string) string {
		if l.shell == "tcsh" {
			return fmt.Sprintf("setenv %s %s", name, value)
		}
		return fmt.Sprintf("export %s=%s", name, value)
	}
	define := map[string]string{"tcsh": "alias defined echo alias", "fish": "function defined; echo function; end"}[l.shell]
	if define == "" {
		define = `if [ -z "$GUARD" ]; then export GUARD=1; defined() { echo function; }; fi`
	}
	lines := []string{
		set("HOME", "$HOME/other"), set("SHELL", pick(rng, "/usr/bin/tcsh", "/bin/false")), set("SET", `"$PWD"`), set("PATH", `"/opt:$PATH"`),
		set("ZDOTDIR", "/"), set("USER", "nobody"), "cd sub", "umask " + pick(rng, "077", "002"), define,
	}
	if !l.usesSFTP() { // for which sshd may start no shell, and drops standard error
		lines = append(lines, "sh -c 'echo Warning >&2'", "touch touched")
	}
	if mayPrint {
		lines = append(lines, "echo "+greeting)
	}
	for _, i := range rng.Perm(len(lines))[:rng.IntN(5)] {
		l.startup += lines[i] + "\n"
	}
}

func (l *randomLogin) drawSFTP(rng *rand.Rand) {
	line := "Subsystem sftp " + pick(rng, "internal-sftp", sftpServer) + pick(rng, "", "", " -R", " -u 077", " -d %d/sub", " -P remove")
	switch rng.IntN(8) {
	case 0:
		l.mayHandOver = l.usesSFTP() // for which there is no subsystem
	case 1, 2, 3:
		l.includedConfig = line
	default:
		l.serverConfig = line + "\n"
	}
	l.serverConfig += pick(rng, "", "", "MaxSessions 1\n", "DisableForwarding yes\n", "Match User tester\nSetEnv SET=server HOME=/tmp PATH=/usr/bin:/bin\n")
	l.mayHandOver = l.mayHandOver || strings.Contains(l.serverConfig, "PATH") // which then lacks xdpudt
}

func (l *randomLogin) drawClientConfig(rng *rand.Rand) {
	choices := []string{
		"", "", "SetEnv LC_SET=client", "SendEnv LC_* HOME", "RequestTTY no", "AddressFamily inet", "Compression yes", "LogLevel QUIET",
		"RequestTTY yes", "Match exec true\nSetEnv LC_SET=matched", "User nobody", "Nonsense yes", "ControlPath ~/.ssh/none",
	}
	if *sshClient != "" { // these need OpenSSH 10
		choices = append(choices, "Match sessiontype subsystem\nUser nobody", "Match sessiontype exec\nSetEnv LC_SET=exec",
			"Match command rsync*,cat*,sh*\nSetEnv LC_SET=command\nUser nobody", "Match command xdpudt*\nPort 1", "Match sessiontype shell\nRequestTTY force")
	}
	l.clientConfig = pick(rng, choices...)
	l.mayHandOver = l.mayHandOver || strings.Contains(l.clientConfig, "Match sessiontype") || strings.Contains(l.clientConfig, "Match command")
}

// drawRestriction keeps to what xdpudt promises. A ForceCommand cannot be seen
// beforehand, so it must either ignore the requested command or refuse ours.
func (l *randomLogin) drawRestriction(rng *rand.Rand, plain bool) {
	const dispatch = "case $SSH_ORIGINAL_COMMAND in rsync*|cat*|scp*) eval $SSH_ORIGINAL_COMMAND;; *) echo Refused >&2; exit %d;; esac"
	refusing := []string{"rrsync .", "sh -c '" + fmt.Sprintf(dispatch, 1) + "'", "sh -c 'eval $SSH_ORIGINAL_COMMAND'", "internal-sftp -R"}
	reading := []string{"cat >new && mv new backup", "cksum >>log; exit 5", "echo ready; cat >>log"}
	switch kind := rng.IntN(14); {
	case kind == 0:
		l.keyOptions = pick(rng, "restrict", "no-pty", `environment="SET=key"`, `environment="HOME=/tmp"`)
		return
	case kind == 1:
		l.shell = pick(rng, "rbash", "git-shell")
	case kind == 2:
		l.keyOptions = fmt.Sprintf(`restrict,command="%s"`, pick(rng, refusing...))
	case kind == 3 && plain:
		l.keyOptions = fmt.Sprintf(`command="%s"`, pick(rng, append(reading,
			"printenv SSH_ORIGINAL_COMMAND >>log", "echo ran >>log; exit 3", "sh -c '"+fmt.Sprintf(dispatch, 0)+"'")...))
	case kind == 4:
		l.serverConfig += "ForceCommand " + pick(rng, refusing...)
	case kind == 5 && plain:
		l.serverConfig += "ForceCommand " + pick(rng, append(reading, "echo ran >>log; echo done")...)
		l.options = soon
	case kind == 6 && !strings.Contains(l.serverConfig, "PATH"):
		l.startup += "sleep 0.3\n"
		l.options = soon
	case kind == 7:
		l.options = "--ports 1-2" // which are reserved
		return
	default:
		return
	}
	l.mayHandOver = true
}

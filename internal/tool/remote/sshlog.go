package remote

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	// verboseFunctions log the server's debug messages, and the set-up of a session.
	verboseFunctions = "*:ssh_packet_read_poll_seqnr():*,*:client_session2_setup():*"
	// maxLogLineBytes is ssh's limit.
	maxLogLineBytes = 1024
	// paddingNameBytes leaves room for the rest of its line.
	paddingNameBytes = 640
	paddingPrefix    = "XDPUDT_SSH_PADDING_"
	// endOfLog is written by us, since a child of ssh may keep the pipe open.
	endOfLog = "\x00\n"
)

var (
	// verboseLine has a debug level, a process ID and a message.
	verboseLine = regexp.MustCompile(`(?s)^(debug\d: )?[\w.-]+:\w+\(\):\d+ \([^()]*pid=(\d+)\): (.*)`)
	keyOptions  = regexp.MustCompile(`^Remote: .*: key options:(.*)`)
)

// sshLog stops ssh before it starts a key's forced command, which would run
// once for us and once more for the user.
//
// sshd reports a key's options in a debug message, before it confirms the
// session's channel. ssh then logs each environment variable that it does not
// send, and only afterwards sends the command. Its log goes to a pipe, and its
// environment is padded with more than the pipe holds. So when we read about
// the first variable, the command cannot have left. All other messages go on
// to standard error.
type sshLog struct {
	dir      string
	pipe     *os.File
	capacity int
	// level is ssh's LogLevel.
	level string

	unlink func()
	done   chan struct{}
	// stopped says that ssh was killed for a forced command. It is fixed once ssh's exit is reported.
	stopped bool
}

// newSSHLog returns nil if ssh cannot be stopped so, or its log is spoken for.
// A ControlMaster serves others too, and would leave its socket behind.
func (t Target) newSSHLog() *sshLog {
	master := t.settings.Has("controlmaster") && t.settings.Has("controlpath")
	if !t.SSH.AtLeast(8, 5) || t.Line.Has("Ey") || t.settings.Has("logverbose") || master {
		return nil
	}
	dir, err := os.MkdirTemp("", "xdpudt-ssh")
	if err != nil {
		return nil
	}
	g := &sshLog{dir: dir, level: t.settings["loglevel"], done: make(chan struct{})}
	g.unlink = sync.OnceFunc(func() { _ = os.RemoveAll(dir) })
	if err = unix.Mkfifo(g.path(), 0o600); err == nil {
		g.pipe, err = os.OpenFile(g.path(), os.O_RDWR, 0)
	}
	if err != nil {
		g.unlink()
		return nil
	}
	g.capacity = resizePipe(g.pipe, maxLogLineBytes)
	return g
}

func (g *sshLog) path() string { return filepath.Join(g.dir, "log") }

// options name a variable that nobody sets, since without SendEnv ssh looks at none.
func (g *sshLog) options() []string {
	return []string{"-E", g.path(), "-oLogVerbose=" + verboseFunctions, "-oSendEnv=" + paddingPrefix}
}

// padding fills the pipe and relay's buffer, after the line that relay is looking at.
func (g *sshLog) padding() (env []string) {
	for i := range (g.capacity+maxLogLineBytes)/paddingNameBytes + 2 {
		env = append(env, fmt.Sprintf("%s%0*d=", paddingPrefix, paddingNameBytes, i))
	}
	return env
}

// relay reads the log until close. ssh is nil if it did not start.
func (g *sshLog) relay(ssh *os.Process) {
	defer close(g.done)
	forced, settingUp := false, false
	for lines := bufio.NewReaderSize(g.pipe, maxLogLineBytes); ; {
		line, err := lines.ReadString('\n')
		if err != nil || strings.HasSuffix(line, endOfLog) {
			return
		}
		g.unlink() // ssh has opened it
		parts := verboseLine.FindStringSubmatch(line)
		if parts == nil {
			_, _ = io.WriteString(Stderr(), line)
			continue
		}
		debug, text := parts[1], parts[3]
		if options := keyOptions.FindStringSubmatch(text); options != nil {
			forced = slices.Contains(strings.Fields(options[1]), "command")
		}
		if strings.HasPrefix(text, "Ignored env ") {
			// Killing a script that has ssh for a child would let ssh go on.
			if !settingUp && forced && parts[2] == strconv.Itoa(ssh.Pid) {
				g.stopped = ssh.Kill() == nil
			}
			settingUp = true
		} else if g.shows(debug) {
			_, _ = io.WriteString(Stderr(), debug+text)
		}
	}
}

// shows reports whether ssh would have logged a line with this prefix by itself.
func (g *sshLog) shows(debug string) bool {
	if debug == "" {
		return g.level != "SILENT" && g.level != "QUIET"
	}
	level, debugging := strings.CutPrefix(g.level, "DEBUG") // which is DEBUG1 without a digit
	return debugging && debug <= "debug"+cmp.Or(level, "1")+": "
}

// close waits until all that ssh logged has been passed on.
func (g *sshLog) close() {
	_, _ = io.WriteString(g.pipe, endOfLog)
	<-g.done
	_ = g.pipe.Close()
	g.unlink()
}

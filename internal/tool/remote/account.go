package remote

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// knownShells run a command the same way when a job starts them again. A
// restricted or home-made shell judges the command, so it must get the user's own.
var knownShells = []string{"ash", "bash", "csh", "dash", "fish", "ksh", "ksh93", "mksh", "sh", "tcsh", "yash", "zsh"}

// account is the state in which sshd starts a command. Ours differs from it by
// whatever the login shell's start-up files have done.
type account struct {
	home, shell string
	env         []string
	// umask is in octal, or empty if it is not known.
	umask string
}

// currentAccount returns an error if a job would differ from sshd's. The
// account is then the best guess, for clients that cannot hand over.
func currentAccount() (account, error) {
	// bash reads ~/.bashrc for ssh's commands only as the outermost shell.
	a := account{env: slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "SHLVL=") })}
	// sshd makes the login shell a session's leader. The kernel keeps the
	// environment with which it began.
	id, _ := unix.Getsid(0)
	leader := process(id)
	args := leader.list("cmdline")
	isShell := len(args) == 3 && args[1] == "-c" && strings.Contains(args[2], ServerCommand)
	if env := leader.list("environ"); isShell && len(env) > 0 {
		a.env, a.umask = env, leader.parent().status("Umask")
	}
	entry, found := lookUpUser(a.variable("USER"), os.Getuid())
	if !found {
		entry = passwdEntry{a.variable("HOME"), a.variable("SHELL")}
	}
	a.home, a.shell = entry.home, cmp.Or(entry.shell, "/bin/sh")

	_, forced := os.LookupEnv("SSH_ORIGINAL_COMMAND")
	switch name := filepath.Base(a.shell); {
	case forced:
		return a, errors.New("the login has a forced command")
	case !found:
		return a, errors.New("the user has no passwd entry that xdpudt can read")
	case !slices.Contains(knownShells, name):
		return a, fmt.Errorf("the login shell is %s", a.shell)
	case isShell && filepath.Base(args[0]) != name:
		return a, fmt.Errorf("a start-up file replaces the login shell with %s", args[0])
	}
	return a, nil
}

func (a account) variable(name string) string {
	for _, v := range a.env {
		if value, ok := strings.CutPrefix(v, name+"="); ok {
			return value
		}
	}
	return ""
}

// enter sets what a child inherits from this process.
func (a account) enter() {
	if os.Chdir(a.home) != nil {
		_ = os.Chdir("/") // where sshd stays
	}
	if mask, err := strconv.ParseInt(a.umask, 8, 0); err == nil {
		unix.Umask(int(mask))
	}
}

type passwdEntry struct{ home, shell string }

// lookUpUser prefers the entry with that name, since several may share an ID.
// Without cgo, only other programs can ask NSS or macOS's directory.
func lookUpUser(name string, uid int) (passwdEntry, bool) {
	file, _ := os.ReadFile("/etc/passwd") // the programs may know without it
	if entry, ok := findUser(string(file), name, uid); ok {
		return entry, true
	}
	for _, query := range [][]string{
		{"/usr/bin/getent", "passwd", "--", name}, {"/usr/bin/getent", "passwd", strconv.Itoa(uid)}, {"/usr/bin/id", "-P"},
	} {
		line, _ := exec.Command(query[0], query[1:]...).Output() // each system has only some of them
		if entry, ok := findUser(string(line), "", uid); ok {
			return entry, true
		}
	}
	return findUser(string(file), "", uid)
}

// findUser takes any name if that is empty. The BSDs have more fields in the middle of a line.
func findUser(passwd, name string, uid int) (passwdEntry, bool) {
	const leastFields, uidField = 7, 2
	for line := range strings.Lines(passwd) {
		fields := strings.Split(strings.TrimSuffix(line, "\n"), ":")
		if n := len(fields); n >= leastFields && fields[uidField] == strconv.Itoa(uid) && (name == "" || fields[0] == name) {
			return passwdEntry{fields[n-2], fields[n-1]}, true
		}
	}
	return passwdEntry{}, false
}

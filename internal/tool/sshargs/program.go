package sshargs

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

const (
	// callVariable names the call that we made and the program that we ran for it.
	// An `ssh` that is a wrapper around xdpudt brings both back to us.
	callVariable = "XDPUDT_SSH_CALL"
	// wrapperVersion is what such a wrapper answers to -V.
	wrapperVersion = "xdpudt in place of ssh"
)

var errNoSSH = errors.New("there is no ssh on the PATH, apart from any that calls xdpudt: install OpenSSH's client")

// Program is the system's ssh.
type Program struct {
	path string
	// major and minor are zero unless it is OpenSSH.
	major, minor int
}

func candidates() (paths []string) {
	for _, dir := range filepath.SplitList(os.Getenv("PATH")) {
		if path, err := exec.LookPath(filepath.Join(dir, "ssh")); err == nil && filepath.IsAbs(path) && !slices.Contains(paths, path) {
			paths = append(paths, path)
		}
	}
	return paths
}

// Find returns the first ssh on the PATH that does not lead back to xdpudt.
func Find(ctx context.Context) (Program, error) {
	for _, path := range candidates() {
		p := Program{path: path}
		version, _ := p.Command(ctx, "-V").CombinedOutput() // one without -V may still log in
		if strings.Contains(string(version), wrapperVersion) {
			continue
		}
		if _, number, ok := strings.Cut(string(version), "OpenSSH_"); ok {
			_, _ = fmt.Sscanf(number, "%d.%d", &p.major, &p.minor)
		}
		return p, context.Cause(ctx)
	}
	return Program{}, errNoSSH
}

// AtLeast reports whether p is OpenSSH of that version or a later one.
func (p Program) AtLeast(major, minor int) bool {
	return p.major > major || p.major == major && p.minor >= minor
}

// Command prepares a run. The whole path is its name, by which ssh starts itself for ProxyJump.
func (p Program) Command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, p.path, args...)
	cmd.Env = p.environment(args)
	return cmd
}

// Exec replaces this process.
func (p Program) Exec(args []string) error {
	return syscall.Exec(p.path, append([]string{p.path}, args...), p.environment(args))
}

func (p Program) environment(args []string) []string {
	env := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, callVariable+"=") })
	return append(env, callVariable+"="+Parse(args, func(string) bool { return false }).callID()+p.path)
}

// callID leaves out the options, to which a wrapper may add.
func (l Line) callID() string {
	return fmt.Sprintf("%x:", sha256.Sum256(fmt.Appendf(nil, "%q %q", l.Host, l.Command)))
}

// EndRecursion reports whether l is a call of ours to ssh that a wrapper has
// brought back. It then answers Find, or becomes the next ssh on the PATH. That
// is for a wrapper that calls xdpudt only for some arguments.
func (l Line) EndRecursion() (bool, error) {
	wrapper, recursive := strings.CutPrefix(os.Getenv(callVariable), l.callID())
	if !recursive {
		return false, nil
	}
	if l.Has("V") {
		_, err := fmt.Println(wrapperVersion)
		return true, err
	}
	paths := candidates()
	at := slices.Index(paths, wrapper)
	if at < 0 { // the wrapper has changed the PATH
		return false, nil
	}
	if at == len(paths)-1 {
		return true, errNoSSH
	}
	return true, Program{path: paths[at+1]}.Exec(l.Plain)
}

package libudt

import (
	"crypto/sha256"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
)

//go:embed peer/peer.cpp
var source string

// ErrMissing means that the machine lacks what the peer is built from.
var ErrMissing = errors.New("needs a C++ compiler and libudt (apt-get install g++ libudt-dev)")

// Program returns the path of the peer. It is compiled once, into the user's cache.
func Program() (string, error) { return program() }

var program = sync.OnceValues(func() (string, error) {
	if compile("#include <udt/udt.h>\n", "-E", "-o", os.DevNull) != nil {
		return "", ErrMissing
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "xdpudt")
	path := filepath.Join(dir, fmt.Sprintf("libudt-peer-%s-%.8x", runtime.GOARCH, sha256.Sum256([]byte(source))))
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	// Several test processes may build at once.
	partial := fmt.Sprintf("%s.%d", path, os.Getpid())
	if err := compile(source, "-O2", "-std=c++17", "-o", partial, "-ludt", "-pthread"); err != nil {
		return "", err
	}
	return path, os.Rename(partial, path)
})

func compile(code string, args ...string) error {
	cmd := exec.Command("c++", append([]string{"-x", "c++", "-"}, args...)...)
	cmd.Stdin = strings.NewReader(code)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("compile the libudt peer: %w\n%s", err, out)
	}
	return nil
}

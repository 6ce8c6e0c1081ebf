package compat

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

//go:embed releases.txt
var releaseList string

// version is a release, or the working tree.
type version struct {
	name, source, binary string
	// build fills in source, if it is a release's, and binary. It works once.
	build func() error
}

var (
	today    *version
	releases = map[string]*version{} // by commit
)

func TestMain(m *testing.M) {
	scratch, err := os.MkdirTemp("", "xdpudt-compat")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	here, err := os.Getwd()
	if err != nil {
		panic(err)
	}
	describer := filepath.Join(here, "testdata", "describe.go")
	today = &version{name: "today", source: filepath.Join(here, "..", ".."), binary: filepath.Join(scratch, "xdpudt-today")}
	today.build = sync.OnceValue(func() error { return today.compile(describer) })
	for line := range strings.Lines(releaseList) {
		commit := strings.TrimSpace(line)
		if commit == "" || commit[0] == '#' {
			continue
		}
		name := fmt.Sprintf("%.7s", commit)
		v := &version{name: name, source: filepath.Join(scratch, name), binary: filepath.Join(scratch, "xdpudt-"+name)}
		v.build = sync.OnceValue(func() error {
			if err := unpack(commit, v.source); err != nil {
				return err
			}
			return v.compile(describer)
		})
		releases[commit] = v
	}
	m.Run()
}

// eachRelease runs a parallel subtest for each release, with both binaries built.
func eachRelease(t *testing.T, test func(t *testing.T, release *version)) {
	t.Parallel()
	if testing.Short() {
		t.Skip("builds other binaries")
	}
	if len(releases) == 0 {
		t.Fatal("releases.txt names no release")
	}
	testenv.NeedProgram(t, "git", "git")
	for commit, release := range releases {
		t.Run(release.name, func(t *testing.T) {
			t.Parallel()
			if _, err := tool(today.source, "git", "cat-file", "-e", commit+"^{commit}"); err != nil {
				testenv.Skipf(t, "needs release %s in the git history (use a full clone, or git fetch --unshallow): %v", release.name, err)
			}
			must(t, today.build())
			must(t, release.build())
			test(t, release)
		})
	}
}

func unpack(commit, dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	if _, err := tool(today.source, "git", "archive", "-o", dir+".tar", commit); err != nil {
		return err
	}
	_, err := tool(dir, "tar", "-xf", dir+".tar")
	return err
}

// compile builds the command with one more file. With -trimpath, a release
// finds itself in Go's build cache wherever it was unpacked.
func (v *version) compile(describer string) error {
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": {"cmd/xdpudt/compat_describe.go": describer}})
	if err != nil {
		return err
	}
	path := v.binary + ".overlay"
	if err := os.WriteFile(path, overlay, 0o600); err != nil {
		return err
	}
	_, err = tool(v.source, "go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-w", "-overlay", path, "-o", v.binary, "./cmd/xdpudt")
	return err
}

// tool runs a program in dir, and returns its standard output.
func tool(dir, name string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n%s", cmd, err, &stderr)
	}
	return out, nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

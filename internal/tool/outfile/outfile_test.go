package outfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, path, text string) *File {
	t.Helper()
	f, err := Create(path)
	must(t, err)
	t.Cleanup(f.Discard)
	_, err = f.Write([]byte(text))
	must(t, err)
	return f
}

func holds(t *testing.T, path, want string, entries int) {
	t.Helper()
	got, _ := os.ReadFile(path)
	all, err := os.ReadDir(filepath.Dir(path))
	if string(got) != want || entries >= 0 && len(all) != entries || err != nil {
		t.Errorf("%s holds %q beside %v (%v), want %q and %d entries", path, got, all, err, want, entries)
	}
}

func TestOnlyCommitChangesTheFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	write(t, path, "lost").Discard()
	holds(t, path, "", 0)
	must(t, write(t, path, "old").Commit())
	must(t, os.Chmod(path, 0o671))
	write(t, path, "lost").Discard()
	holds(t, path, "old", 1)

	f := write(t, path, "new")
	holds(t, path, "old", -1)
	must(t, f.Commit())
	f.Discard()
	holds(t, path, "new", 1)
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o671 {
		t.Errorf("the mode was not kept: %v, %v", info, err)
	}
}

func TestSymbolicLinksAreFollowed(t *testing.T) {
	dir := t.TempDir()
	link, target := filepath.Join(dir, "link"), filepath.Join(dir, "target")
	must(t, os.Symlink("target", link))
	for _, text := range []string{"while dangling", "once it exists"} {
		must(t, write(t, link, text).Commit())
		holds(t, target, text, 2)
	}
}

func TestDiscardAfterFailedCommitLeavesNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	f := write(t, path, "lost")
	must(t, os.Mkdir(path, 0o700))
	if f.Commit() == nil {
		t.Error("a file replaced a directory")
	}
	f.Discard()
	holds(t, path, "", 1)
}

func TestBadNamesFailAtOnce(t *testing.T) {
	dir := t.TempDir()
	for _, path := range []string{"", dir, dir + "/missing/", dir + "/missing/f", dir + "/" + strings.Repeat("n", 256)} {
		if _, err := Create(path); err == nil {
			t.Errorf("%q was accepted", path)
		}
	}
}

func TestLongestNameIsAccepted(t *testing.T) {
	path := filepath.Join(t.TempDir(), strings.Repeat("n", 255))
	must(t, write(t, path, "data").Commit())
	holds(t, path, "data", 1)
}

func TestRescue(t *testing.T) {
	text := "data" + strings.Repeat("\x00", 3*maxBlockBytes)
	for name, obstruct := range map[string]func(path string) error{
		"a directory takes the name": func(path string) error { return os.Mkdir(path, 0o700) },
		"the directory is removed":   func(path string) error { return os.RemoveAll(filepath.Dir(path)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Chdir(t.TempDir())
			path := filepath.Join(t.TempDir(), "f")
			f := write(t, path, text)
			if saved, err := f.Rescue(); saved != "" || err != nil {
				t.Errorf("incomplete data was saved in %q (%v)", saved, err)
			}
			must(t, obstruct(path))
			if f.Check() == nil || f.Commit() == nil {
				t.Error("the obstacle was missed")
			}
			saved, err := f.Rescue()
			must(t, err)
			f.Discard()
			holds(t, saved, text, -1)
		})
	}
}

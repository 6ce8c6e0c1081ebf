package transfer

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const fileBytes = 64 << 10

var (
	original = bytes.Repeat([]byte("old."), fileBytes/4)
	longAgo  = time.Unix(1e9, 0)
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newFile returns a file whose timestamps will show any later write.
func newFile(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "f")
	must(t, os.WriteFile(path, original, 0o600))
	must(t, os.Chtimes(path, longAgo, longAgo))
	time.Sleep(fineTimestampStep)
	return path
}

func open(t *testing.T, path string, offset int64) *Source {
	file, err := os.Open(path)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	_, err = file.Seek(offset, io.SeekStart)
	must(t, err)
	s, err := NewSource(file)
	must(t, err)
	return s
}

// readAround reads half of s, calls meanwhile, and reads the rest.
func readAround(t *testing.T, s *Source, meanwhile func() error) ([]byte, error) {
	first := make([]byte, fileBytes/2)
	_, err := io.ReadFull(s, first)
	must(t, err)
	must(t, meanwhile())
	rest, err := io.ReadAll(s)
	return append(first, rest...), err
}

func overwrite(path string, offset int64) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteAt([]byte("new"), offset)
	return errors.Join(err, file.Sync(), file.Close())
}

func TestSourceIsWholeOrFails(t *testing.T) {
	backdate := func(path string) error { return os.Chtimes(path, longAgo, longAgo) }
	for name, c := range map[string]struct {
		meanwhile func(path string) error
		want      error
	}{
		"left alone": {func(string) error { return nil }, nil},
		"renamed":    {func(p string) error { return os.Rename(p, p+".1") }, nil},
		"unlinked":   {os.Remove, nil},
		"linked":     {func(p string) error { return os.Link(p, p+".1") }, nil},
		"chmod":      {func(p string) error { return os.Chmod(p, 0) }, nil},
		"replaced":   {func(p string) error { return errors.Join(os.WriteFile(p+".1", nil, 0o600), os.Rename(p+".1", p)) }, nil},

		"emptied":               {func(p string) error { return os.Truncate(p, 0) }, ErrSourceChanged},
		"one byte shorter":      {func(p string) error { return os.Truncate(p, fileBytes-1) }, ErrSourceChanged},
		"grown":                 {func(p string) error { return overwrite(p, fileBytes) }, ErrSourceChanged},
		"rewritten behind":      {func(p string) error { return overwrite(p, fileBytes/4) }, ErrSourceChanged},
		"rewritten ahead":       {func(p string) error { return overwrite(p, fileBytes*3/4) }, ErrSourceChanged},
		"rewritten, back-dated": {func(p string) error { return errors.Join(overwrite(p, fileBytes/4), backdate(p)) }, ErrSourceChanged},
		"regrown, back-dated": {func(p string) error {
			return errors.Join(os.Truncate(p, 0), os.Truncate(p, fileBytes), backdate(p))
		}, ErrSourceChanged},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for _, offset := range []int64{0, 1001} {
				path := newFile(t)
				got, err := readAround(t, open(t, path, offset), func() error { return c.meanwhile(path) })
				if !errors.Is(err, c.want) || err == nil && !bytes.Equal(got, original[offset:]) {
					t.Errorf("from offset %d: %d bytes and %v, want %v", offset, len(got), err, c.want)
				}
			}
		})
	}
}

func TestChangeBeforeTheFirstRead(t *testing.T) {
	path := newFile(t)
	s := open(t, path, 0)
	must(t, overwrite(path, fileBytes))
	if got, err := io.ReadAll(s); err != nil || string(got) != string(original)+"new" {
		t.Errorf("a completed file gave %d bytes and %v", len(got), err)
	}
	s = open(t, path, 0)
	must(t, os.Truncate(path, 1))
	if got, err := io.ReadAll(s); !errors.Is(err, ErrSourceChanged) || len(got) > 0 {
		t.Errorf("a truncated file gave %d bytes and %v", len(got), err)
	}
}

// Standard input shares its offset with other processes.
func TestOffsetMovedByAnotherReader(t *testing.T) {
	s := open(t, newFile(t), 0)
	_, err := readAround(t, s, func() error { _, err := s.file.Read(make([]byte, 1)); return err })
	if !errors.Is(err, ErrSourceChanged) {
		t.Errorf("got %v", err)
	}
}

func TestOffsetPastTheEnd(t *testing.T) {
	if got, err := io.ReadAll(open(t, newFile(t), 2*fileBytes)); err != nil || len(got) > 0 {
		t.Errorf("got %d bytes and %v", len(got), err)
	}
}

// A FIFO's modification time moves with each write.
func TestFIFOIsAStream(t *testing.T) {
	path := filepath.Join(t.TempDir(), "fifo")
	must(t, unix.Mkfifo(path, 0o600))
	written := make(chan error, 1)
	go func() { written <- os.WriteFile(path, bytes.Repeat(original, 4), 0) }()
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	s, err := NewSource(file)
	must(t, err)
	if got, err := io.ReadAll(s); err != nil || len(got) != 4*fileBytes {
		t.Errorf("got %d bytes and %v", len(got), err)
	}
	must(t, <-written)
}

// Package outfile writes a file that appears under its name only when complete.
package outfile

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// File is output in progress. Exactly one of Commit and Discard takes effect.
type File struct {
	*os.File
	// target is the name that Commit gives it. It is empty for a device or a
	// pipe, which is written in place.
	target string
	// temp is the name meanwhile. It is empty while the file has none, so that
	// not even a killed process leaves anything behind.
	temp string
}

// Create prepares to write path. It fails now if the result could not be
// stored. Like any opening of a FIFO, it waits for a reader.
func Create(path string) (*File, error) {
	old, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return nil, err
	case isStdout(old): // such as /dev/stdout; a new file would cut off its reader
		return &File{File: os.Stdout}, nil
	case !old.Mode().IsRegular():
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return nil, err
		}
		return &File{File: f}, nil
	default:
		if err := unix.Access(path, unix.W_OK); err != nil {
			return nil, &fs.PathError{Op: "write", Path: path, Err: err}
		}
	}
	f := &File{target: followLinks(path)}
	if err := f.open(old); err != nil {
		return nil, fmt.Errorf("create %s: %w", path, cmp.Or(errors.Unwrap(err), err))
	}
	return f, nil
}

func isStdout(info fs.FileInfo) bool {
	stdout, err := os.Stdout.Stat()
	return err == nil && os.SameFile(info, stdout)
}

// followLinks returns the name at the end of any symbolic links, which need
// not exist. It does not clean paths, since "link/.." is not ".".
func followLinks(path string) string {
	for range 40 {
		to, err := os.Readlink(path)
		if err != nil {
			break
		}
		if !filepath.IsAbs(to) {
			dir, _ := filepath.Split(path)
			to = dir + to
		}
		path = to
	}
	return path
}

func (f *File) dir() string {
	dir, _ := filepath.Split(f.target)
	return cmp.Or(dir, "./")
}

func (f *File) newTempName() string { return f.dir() + ".xdpudt-" + rand.Text() + ".part" }

// open makes the file, with the owner and permissions of the one it replaces.
func (f *File) open(old fs.FileInfo) (err error) {
	if _, name := filepath.Split(f.target); name == "" {
		return syscall.ENOENT
	}
	mode := fs.FileMode(0o666)
	if old != nil {
		mode = old.Mode().Perm()
	}
	if f.File, err = openUnnamed(f.dir(), f.target, mode); err != nil {
		f.temp = f.newTempName()
		if f.File, err = os.OpenFile(f.temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode); err != nil {
			return err
		}
	}
	if old != nil {
		// Only root may give a file away, and some file systems have no modes.
		if st, ok := old.Sys().(*syscall.Stat_t); ok && f.Chown(int(st.Uid), int(st.Gid)) != nil {
			_ = f.Chown(-1, int(st.Gid))
		}
		_ = f.Chmod(mode)
	}
	return nil
}

// Commit puts the data on disk, and then under its name.
func (f *File) Commit() error {
	if f.target == "" {
		return f.Close()
	}
	defer f.Discard()
	if err := f.Sync(); err != nil {
		return err
	}
	if f.temp == "" {
		temp := f.newTempName()
		if err := link(f.File, temp); err != nil {
			return err
		}
		f.temp = temp
	}
	if err := f.Close(); err != nil {
		return err
	}
	if err := os.Rename(f.temp, f.target); err != nil {
		return err
	}
	f.temp = ""
	if dir, err := os.Open(f.dir()); err == nil {
		_ = dir.Sync() // not every file system can
		dir.Close()
	}
	return nil
}

// Discard drops what was written, unless it has been committed.
func (f *File) Discard() {
	f.Close()
	if f.temp != "" {
		os.Remove(f.temp)
		f.temp = ""
	}
}

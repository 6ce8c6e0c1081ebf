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

// maxLinks is the longest chain of symbolic links that Linux follows.
const maxLinks = 40

// File is output in progress. Its user calls Discard in the end, also after Commit.
type File struct {
	file *os.File
	// target is the name that Commit gives it. It is empty for standard output,
	// a device or a pipe, which are written in place.
	target string
	// temp is the name meanwhile. It is empty while the file has none, so that
	// not even a killed process leaves anything behind.
	temp string
	// sparse writes a file that has a target.
	sparse *sparseWriter
	// stranded means that all the data is on disk, but not under the target's name.
	stranded bool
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
		return Stdout()
	case !old.Mode().IsRegular():
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return nil, err
		}
		return inPlace(file)
	}
	f := &File{target: followLinks(path)}
	if _, name := filepath.Split(f.target); name == "" {
		return nil, f.explain(syscall.ENOENT)
	}
	if _, err := os.Lstat(f.target); old != nil && err != nil { // such as /dev/fd/3, once deleted
		return nil, fmt.Errorf("%s is an open file that has no name to replace: redirect standard output to it", path)
	}
	if err := f.Check(); err != nil {
		return nil, err
	}
	if err := f.open(old); err != nil {
		return nil, f.explain(err)
	}
	return f, nil
}

// Stdout prepares to write standard output.
func Stdout() (*File, error) {
	if flags, err := unix.FcntlInt(uintptr(syscall.Stdout), unix.F_GETFL, 0); err == nil && flags&unix.O_ACCMODE == unix.O_RDONLY {
		return nil, errors.New("standard output is not open for writing: redirect it with >, or name a file")
	}
	return inPlace(os.Stdout)
}

func inPlace(file *os.File) (*File, error) {
	if isBlockDevice(file) {
		// Linux opens a read-only device for writing, and refuses each write.
		if _, err := file.Write(nil); err != nil {
			file.Close()
			return nil, fmt.Errorf("%w (the device is read-only: see blockdev --setrw)", err)
		}
	}
	return &File{file: file}, nil
}

func isBlockDevice(file *os.File) bool {
	info, err := file.Stat()
	return err == nil && info.Mode().Type() == fs.ModeDevice
}

func isStdout(info fs.FileInfo) bool {
	stdout, err := os.Stdout.Stat()
	return err == nil && os.SameFile(info, stdout)
}

// followLinks returns the name at the end of any symbolic links, which need
// not exist. It does not clean paths, since "link/.." is not ".".
func followLinks(path string) string {
	for range maxLinks {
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

// dir returns the target's directory, with a slash at the end.
func (f *File) dir() string {
	dir, _ := filepath.Split(f.target)
	return cmp.Or(dir, "./")
}

// tempName returns an unused, hidden name in dir, which ends in a slash.
func tempName(dir, infix string) string { return dir + ".xdpudt-" + rand.Text() + infix + ".part" }

// open makes the file, with the owner and permissions of the one it replaces.
func (f *File) open(old fs.FileInfo) (err error) {
	mode := fs.FileMode(0o666)
	if old != nil {
		mode = old.Mode().Perm()
	}
	if f.file, err = openUnnamed(f.dir(), f.target, mode); err != nil {
		temp := tempName(f.dir(), "")
		if f.file, err = os.OpenFile(temp, os.O_RDWR|os.O_CREATE|os.O_EXCL, mode); err != nil {
			return err
		}
		f.temp = temp
	}
	if old != nil {
		// Only root may give a file away, and some file systems have no modes.
		if st, ok := old.Sys().(*syscall.Stat_t); ok && f.file.Chown(int(st.Uid), int(st.Gid)) != nil {
			_ = f.file.Chown(-1, int(st.Gid))
		}
		_ = f.file.Chmod(mode)
	}
	f.sparse = newSparseWriter(f.file)
	return nil
}

// Underlying returns the open file, to inspect and not to write.
func (f *File) Underlying() *os.File { return f.file }

// Write leaves holes for zeros only in a file that Create made. Anywhere else
// old data could show through them.
func (f *File) Write(p []byte) (int, error) {
	if f.sparse == nil {
		return f.file.Write(p)
	}
	return f.sparse.Write(p)
}

// Commit puts the data on disk, and then under its name. If only the latter
// fails, Rescue can save the data.
func (f *File) Commit() error {
	if f.target == "" {
		if isBlockDevice(f.file) { // whose Close reports no failed write
			if err := syncFile(f.file); err != nil {
				return err
			}
		}
		return f.file.Close()
	}
	if err := f.sparse.finish(); err != nil {
		return err
	}
	if err := f.rename(); err != nil {
		f.stranded = true
		return fmt.Errorf("store %s: %w", f.target, cause(err))
	}
	syncDir(f.dir())
	return nil
}

// rename closes the file and gives it the target's name. After a failure the
// data is still open, or has its temporary name.
func (f *File) rename() error {
	if f.temp == "" {
		temp := tempName(f.dir(), "")
		if err := link(f.file, temp); err != nil {
			return err
		}
		f.temp = temp
	} else if _, err := os.Lstat(f.temp); err != nil {
		return err
	}
	if err := f.file.Close(); err != nil {
		return err
	}
	// os.Rename would report a directory in the way as "file exists".
	if err := unix.Rename(f.temp, f.target); err != nil {
		return err
	}
	f.temp = ""
	return nil
}

// Discard drops what was written, unless it has been committed or rescued.
func (f *File) Discard() {
	f.file.Close()
	if f.temp != "" {
		os.Remove(f.temp)
		f.temp = ""
	}
}

// syncFile accepts a file system that has no fsync.
func syncFile(file *os.File) error {
	if err := file.Sync(); !errors.Is(err, syscall.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}

func syncDir(path string) {
	if dir, err := os.Open(path); err == nil {
		_ = dir.Sync() // not every file system can
		dir.Close()
	}
}

// cause strips an error of its path, which may be a temporary one.
func cause(err error) error { return cmp.Or(errors.Unwrap(err), err) }

package outfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

var errSticky = errors.New("it is another user's file in a sticky directory: have its owner remove it, or name another file")

// Check returns what would make Commit fail as things stand. Create has called
// it already; call it again after a long wait.
func (f *File) Check() error {
	if f.target == "" {
		return nil
	}
	old, err := os.Lstat(f.target)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return f.explain(err)
	case old.IsDir():
		return f.explain(syscall.EISDIR)
	default:
		if err := checkReplaceable(f.dir(), f.target); err != nil {
			return fmt.Errorf("cannot replace %s: %w", f.target, err)
		}
		if err := unix.Access(f.target, unix.W_OK); errors.Is(err, syscall.EACCES) {
			return fmt.Errorf("cannot replace %s: %w (make it writable, or name another file)", f.target, err)
		} else if err != nil {
			return f.explain(err)
		}
	}
	// An append-only directory would keep the trial's file for ever.
	if err := checkDir(f.dir()); err != nil {
		return fmt.Errorf("cannot create %s: %w", f.target, err)
	}
	// The target's name is part of the trial's, since a file system may forbid
	// some of its characters.
	err = try(tempName(f.dir(), "-"+filepath.Base(f.target)), old)
	if errors.Is(err, syscall.ENAMETOOLONG) {
		err = try(tempName(f.dir(), ""), old)
	}
	if err != nil {
		return f.explain(err)
	}
	return nil
}

// try takes one byte through the steps of Create and Commit, under another name.
// That finds whatever the file system, a quota or a security policy objects to.
func try(name string, old fs.FileInfo) error {
	trial := &File{target: name}
	if err := trial.open(old); err != nil {
		return err
	}
	defer trial.Discard()
	if _, err := trial.Write([]byte{'\n'}); err != nil {
		return err
	}
	if err := trial.rename(); err != nil {
		return err
	}
	return os.Remove(name)
}

// explain adds the cure to an error from making a file beside the target.
func (f *File) explain(err error) error {
	cure := "name a file elsewhere"
	switch {
	case errors.Is(err, syscall.EACCES):
		cure = "the data goes to a new file first, so " + f.dir() + " must be writable"
	case errors.Is(err, syscall.ENOENT):
		cure = "name a file in a directory that exists and can take new files"
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		cure = "free some space, or " + cure
	case errors.Is(err, syscall.ENAMETOOLONG):
		cure = "the path leaves no room for a temporary name: change to its directory first"
	}
	return fmt.Errorf("cannot create %s: %w (%s)", f.target, cause(err), cure)
}

// isOthersInStickyDir reports whether only privilege could remove path from dir.
func isOthersInStickyDir(dir, path string) bool {
	var parent, file unix.Stat_t
	if unix.Stat(dir, &parent) != nil || unix.Lstat(path, &file) != nil {
		return false
	}
	user := uint32(os.Geteuid())
	return parent.Mode&unix.S_ISVTX != 0 && parent.Uid != user && file.Uid != user
}

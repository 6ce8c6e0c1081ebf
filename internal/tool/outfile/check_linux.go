package outfile

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// checkReplaceable returns why no file could be renamed over path, which is in
// dir and is no directory itself.
func checkReplaceable(dir, path string) error {
	if attributes(path)&unix.STATX_ATTR_MOUNT_ROOT != 0 {
		return errors.New("it is a mount point: mount its directory instead, or name another file")
	}
	if err := checkFlags("it", path); err != nil {
		return err
	}
	// rmdir puts a file to the same test as rename does, capabilities and user
	// namespaces included, before it finds that the file is no directory.
	if !errors.Is(unix.Rmdir(path), unix.EPERM) {
		return nil
	}
	if err := checkDir(dir); err != nil {
		return err
	}
	if isOthersInStickyDir(dir, path) {
		return errSticky
	}
	return fmt.Errorf("%w (as for a swap file in use, or a file under /proc): name another file", unix.EPERM)
}

// checkDir returns an error if dir's flags forbid a rename in it.
func checkDir(dir string) error { return checkFlags("its directory", dir) }

func checkFlags(subject, path string) error {
	switch flags := attributes(path); {
	case flags&unix.STATX_ATTR_IMMUTABLE != 0:
		return fmt.Errorf("%s is immutable: clear that with chattr -i, or name a file elsewhere", subject)
	case flags&unix.STATX_ATTR_APPEND != 0:
		return fmt.Errorf("%s is append-only: clear that with chattr -a, or name a file elsewhere", subject)
	}
	return nil
}

// attributes returns path's STATX_ATTR bits, or none if the kernel cannot tell.
func attributes(path string) uint64 {
	var st unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, 0, 0, &st) != nil {
		return 0
	}
	return st.Attributes
}

package transfer

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// hasWriter reports whether the file is known to be open or mapped for writing,
// which is when Linux refuses a read lease. Only the owner and root may ask.
func hasWriter(file *os.File) bool {
	var mount unix.Statfs_t
	if unix.Fstatfs(int(file.Fd()), &mount) != nil {
		return false
	}
	switch uint32(mount.Type) {
	case unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC:
		return false // these refuse any lease that the server has not granted
	}
	_, err := unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	if err == nil {
		_, _ = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_UNLCK) // it is ours to release
	}
	return errors.Is(err, unix.EAGAIN)
}

// deviceWrites returns a block device's counts of written and discarded sectors,
// or "" without sysfs.
func deviceWrites(device uint64) string {
	const writtenField, discardedField = 6, 13
	text, _ := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(device), unix.Minor(device)))
	counts := ""
	for i, field := range strings.Fields(string(text)) {
		if i == writtenField || i == discardedField {
			counts += field + " "
		}
	}
	return counts
}

func dropCache(file *os.File) {
	_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) // it fails only on a pipe
}

package outfile

import (
	"os"

	"golang.org/x/sys/unix"
)

// startWriteback sends a range on its way to the disk, and does not wait for it.
func startWriteback(file *os.File, offset, length int64) {
	_ = unix.SyncFileRange(int(file.Fd()), offset, length, unix.SYNC_FILE_RANGE_WRITE) // fsync will report a failed write
}

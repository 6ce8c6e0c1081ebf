package transfer

import (
	"errors"
	"io"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestGeneratedFilesHaveNoFixedLength(t *testing.T) {
	for _, path := range []string{"/proc/uptime", "/proc/self/status", "/proc/sys/kernel/random/uuid", "/sys/devices/system/cpu/online"} {
		if got, err := io.ReadAll(open(t, path, 0)); err != nil || len(got) == 0 {
			t.Errorf("%s gave %q and %v", path, got, err)
		}
	}
}

// A store to a page that is dirty already sets no timestamp.
func TestWriterWithAMapping(t *testing.T) {
	path := newFile(t)
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	mapped, err := unix.Mmap(int(file.Fd()), 0, fileBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, errors.Join(err, file.Close()))
	defer func() { must(t, unix.Munmap(mapped)) }()
	mapped[0]++
	time.Sleep(fineTimestampStep)
	if _, err := io.ReadAll(open(t, path, 0)); err != nil {
		t.Errorf("with an idle writer: %v", err)
	}
	if _, err := readAround(t, open(t, path, 0), func() error { mapped[0]++; return nil }); !errors.Is(err, ErrSourceChanged) {
		t.Errorf("after a store: %v", err)
	}
}

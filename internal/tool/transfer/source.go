package transfer

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"
)

const (
	// checkPeriod is how often a Source looks for a change, so that a long
	// transfer fails early. The check at the end is the one that decides.
	checkPeriod = 100 * time.Millisecond
	// A write may leave timestamps as they are for one clock tick, or for two
	// seconds on a file system that stores no fractions.
	fineTimestampStep   = 10 * time.Millisecond
	coarseTimestampStep = 2 * time.Second
	rereadBufferBytes   = 256 << 10
)

// ErrSourceChanged means that what was read is not one version of the file.
var ErrSourceChanged = errors.New("changed while it was being sent")

// Source reads a file from its present offset. For a regular file or a block
// device it returns io.EOF only if what it has read is one whole version.
//
// A new size or modification time is a change. Other signs have harmless causes
// too: a rename sets the status change time, but so does a writer that puts the
// modification time back. After such a sign, Source reads the file a second time
// and compares checksums.
type Source struct {
	file *os.File
	// watched is false for a stream, such as a pipe, which has no versions.
	watched bool
	device  bool
	// stored is false for a file that has no blocks, such as one under /proc or
	// /sys, whose size is nominal.
	stored bool
	offset int64
	// before is the file's state when it was opened, and then at the first Read.
	before state
	// unreliable means that a write might not show in the state.
	unreliable bool
	// checked is zero before the first Read.
	checked   time.Time
	readBytes int64
	sum       *xxhash.Digest
}

// state is what the kernel tells about the version of a file.
type state struct {
	sizeBytes int64
	// modifiedNanos is zero for a device, whose node anything may touch.
	modifiedNanos int64
	changedNanos  int64
	// deviceWrites changes with each write that reaches a block device.
	deviceWrites string
}

// NewSource prepares to read file, which its caller closes.
func NewSource(file *os.File) (*Source, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	s := &Source{file: file, device: info.Mode().Type() == fs.ModeDevice, sum: xxhash.New()}
	if !info.Mode().IsRegular() && !s.device {
		return s, nil
	}
	s.offset, err = file.Seek(0, io.SeekCurrent)
	if err != nil { // a stream that looks like a file, as some under /sys do
		return s, nil
	}
	s.watched = true
	s.before, err = s.stat()
	return s, err
}

// Bytes returns how much there is to read in all, or 0 if that is unknown. It
// must not be called during a Read.
func (s *Source) Bytes() int64 { return max(s.before.sizeBytes-s.offset, 0) }

func (s *Source) Read(p []byte) (int, error) {
	if !s.watched {
		return s.file.Read(p)
	}
	if s.checked.IsZero() {
		if err := s.begin(); err != nil {
			return 0, err
		}
	}
	n, err := s.file.Read(p)
	s.readBytes += int64(n)
	_, _ = s.sum.Write(p[:n]) // it never fails
	if errors.Is(err, io.EOF) {
		if err := s.verify(); err != nil {
			return n, err
		}
	} else if err == nil && time.Since(s.checked) >= checkPeriod {
		_, err = s.check()
	}
	return n, err
}

// begin settles which version is sent. The file may have been completed or
// updated during the wait for a peer, but one that was cut short is refused.
func (s *Source) begin() error {
	now, err := s.stat()
	if err != nil {
		return err
	}
	if now.sizeBytes < s.before.sizeBytes {
		return s.resized(now)
	}
	s.before, s.checked = now, time.Now()
	step := fineTimestampStep
	if now.changedNanos%int64(time.Second) == 0 {
		step = coarseTimestampStep
	}
	// Stores through a shared mapping need not set a timestamp at all.
	s.unreliable = time.Since(time.Unix(0, now.changedNanos)) < step || hasWriter(s.file)
	return nil
}

// check fails on a sure sign of change.
func (s *Source) check() (state, error) {
	now, err := s.stat()
	s.checked = time.Now()
	switch {
	case err != nil:
	case now.sizeBytes != s.before.sizeBytes:
		err = s.resized(now)
	case now.modifiedNanos != s.before.modifiedNanos:
		err = s.changed("its modification time is new")
	}
	return now, err
}

// verify decides, at the end of the file, whether all of one version was read.
func (s *Source) verify() error {
	now, err := s.check()
	if err != nil {
		return err
	}
	if s.readBytes != s.Bytes() {
		if !s.stored && now == s.before {
			return nil
		}
		return s.changed(fmt.Sprintf("it gave %d of %d bytes", s.readBytes, s.Bytes()))
	}
	if now == s.before && !s.unreliable {
		return nil
	}
	if s.device {
		dropCache(s.file) // a mounted file system writes past it
	}
	again := xxhash.New()
	if _, err := io.CopyBuffer(again, io.NewSectionReader(s.file, s.offset, s.readBytes), make([]byte, rereadBufferBytes)); err != nil {
		return err
	}
	if again.Sum64() != s.sum.Sum64() {
		return s.changed("a second reading differs")
	}
	_, err = s.check()
	return err
}

func (s *Source) stat() (now state, err error) {
	var st unix.Stat_t
	if err := unix.Fstat(int(s.file.Fd()), &st); err != nil {
		return now, &fs.PathError{Op: "stat", Path: s.file.Name(), Err: err}
	}
	now.changedNanos = st.Ctim.Nano()
	if s.device {
		now.deviceWrites = deviceWrites(uint64(st.Rdev)) //nolint:unconvert // its type varies with the system
		now.sizeBytes, err = deviceBytes(s.file)
		s.stored = s.stored || now.sizeBytes > 0 // macOS gives no size
		return now, err
	}
	now.sizeBytes, now.modifiedNanos = st.Size, st.Mtim.Nano()
	s.stored = s.stored || st.Blocks > 0
	return now, nil
}

func deviceBytes(file *os.File) (int64, error) {
	offset, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0, err
	}
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return 0, err
	}
	_, err = file.Seek(offset, io.SeekStart)
	return size, err
}

func (s *Source) resized(now state) error {
	return s.changed(fmt.Sprintf("its size went from %d to %d bytes", s.before.sizeBytes, now.sizeBytes))
}

func (s *Source) changed(sign string) error {
	return fmt.Errorf("%s %w (%s): send it when nothing writes to it, or pipe it through cat to send whatever is read", s.file.Name(), ErrSourceChanged, sign)
}

package udplink

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

const (
	// stepTolerance is the least change of offset that counts as a step.
	stepTolerance = 20 * time.Microsecond
	// maxDoubt outlasts the packets that were queued at the time of a step.
	maxDoubt = time.Second
)

// stampClock moves the kernel's wall-clock stamps to mono's clock. Slewing
// moves both clocks alike, so their offset is constant between steps. It is
// kept fixed, because measuring it anew would add noise to every gap.
type stampClock struct {
	read   func() (now time.Duration, wallNanos int64)
	offset int64 // wall minus mono
	now    time.Duration
	// Until doubtUntil, a stamp may be from either side of a step.
	doubtUntil time.Duration
	drained    bool
}

func readClocks() (time.Duration, int64) { return mono.Now(), time.Now().UnixNano() }

func newStampClock(read func() (time.Duration, int64)) stampClock {
	c := stampClock{read: read}
	c.offset = c.measure()
	return c
}

// measure returns the offset. A delay between the two readings can only make
// it look larger, so the least of a few is best.
func (c *stampClock) measure() int64 {
	now, wall := c.read()
	least := wall - int64(now)
	for range 4 {
		now, wall = c.read()
		least = min(least, wall-int64(now))
	}
	return least
}

func (c *stampClock) agrees(offset int64) bool {
	return time.Duration(offset-c.offset).Abs() < stepTolerance
}

// observe follows each read from the socket. drained says that it left nothing.
func (c *stampClock) observe(drained bool) {
	if c.drained {
		c.doubtUntil = 0
	}
	now, wall := c.read()
	c.now, c.drained = now, drained
	if c.agrees(wall - int64(now)) {
		return
	}
	if offset := c.measure(); !c.agrees(offset) {
		c.offset, c.doubtUntil = offset, now+maxDoubt
	}
}

// convert returns a stamp of the latest read on mono's clock, or zero if it
// cannot be trusted.
func (c *stampClock) convert(wallNanos int64) time.Duration {
	stamp := time.Duration(wallNanos - c.offset)
	if wallNanos == 0 || c.now < c.doubtUntil || stamp <= 0 || stamp > c.now+stepTolerance {
		return 0
	}
	return min(stamp, c.now)
}

package bpf

import (
	"encoding/binary"
	"testing"
	"time"
)

func TestReadStampsRestoresTheHighBits(t *testing.T) {
	const wrap = time.Duration(1) << kernelStampBits
	const hardware = 1_800_000_000 * time.Second
	for _, c := range []struct{ arrived, now time.Duration }{
		{time.Second, 2 * time.Second},
		{wrap - 1, wrap + time.Millisecond},
		{5*wrap + 1, 5*wrap - 1}, // the two clocks' readings may cross
		{100*wrap - time.Hour, 100*wrap + 20*time.Hour},
	} {
		frame := binary.NativeEndian.AppendUint64(nil, uint64(hardware))
		frame = binary.NativeEndian.AppendUint32(frame, uint32(c.arrived))
		frame = binary.NativeEndian.AppendUint16(frame, uint16(c.arrived>>32))
		if k, h := ReadStamps(frame, c.now); k != c.arrived || h != hardware {
			t.Errorf("at %d: stamps %d and %d, want %d and %d", c.now, k, h, c.arrived, hardware)
		}
	}
}

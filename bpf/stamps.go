package bpf

import (
	"encoding/binary"
	"time"
)

// StampBytes is the length of the stamps, which replace the Ethernet header of
// each steered frame. The IP header follows them.
const StampBytes = 14

// kernelStampBits of the kernel's time fit in a frame. They wrap every 78 hours.
const kernelStampBits = 48

// ReadStamps returns when a steered frame arrived: on CLOCK_MONOTONIC, and on
// the NIC's own clock, where zero means absent. now is a reading of
// CLOCK_MONOTONIC within a day of the arrival.
func ReadStamps(frame []byte, now time.Duration) (kernel, hardware time.Duration) {
	low := uint64(binary.NativeEndian.Uint16(frame[12:]))<<32 | uint64(binary.NativeEndian.Uint32(frame[8:]))
	const lost = 64 - kernelStampBits
	sinceNow := (time.Duration(low) - now) << lost >> lost
	return now + sinceNow, time.Duration(binary.NativeEndian.Uint64(frame))
}

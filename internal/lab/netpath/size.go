package netpath

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// maxQueueBytes keeps a queue's size within an int on every platform.
const maxQueueBytes = 1<<31 - 1

var errQueue = errors.New("give a time such as 24ms, packets such as 100p, or a multiple of the bandwidth-delay product such as 0.5bdp")

// QueueSize is the size of a queue, and a command-line flag. The zero value
// holds the RTT's worth, and at least 10 ms.
type QueueSize struct {
	text          string
	time          time.Duration
	packets, bdps float64
}

// Set reads "24ms", "100p" or "0.5bdp".
func (q *QueueSize) Set(text string) error {
	next, lower := QueueSize{text: text}, strings.ToLower(text)
	var err error
	if number, ok := strings.CutSuffix(lower, "bdp"); ok {
		next.bdps, err = strconv.ParseFloat(number, 64)
	} else if number, ok := strings.CutSuffix(lower, "p"); ok {
		next.packets, err = strconv.ParseFloat(number, 64)
	} else {
		next.time, err = units.ParseDuration(text, 0)
	}
	if size := next.bdps + next.packets + next.time.Seconds(); err != nil || !(size > 0 && size <= maxQueueBytes) {
		return errQueue
	}
	*q = next
	return nil
}

func (q *QueueSize) String() string { return q.text }

// Type names the value in help.
func (*QueueSize) Type() string { return "size" }

// Bytes returns the size on a given path. It is at least one packet.
func (q *QueueSize) Bytes(bitsPerSecond float64, rtt time.Duration, packetBytes int) int {
	seconds := q.time.Seconds() + q.bdps*rtt.Seconds()
	if q.text == "" {
		seconds = max(rtt, 10*time.Millisecond).Seconds()
	}
	return int(min(max(seconds*bitsPerSecond/8, max(q.packets, 1)*float64(packetBytes)), maxQueueBytes))
}

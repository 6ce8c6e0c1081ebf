package datagram

import (
	"slices"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/transport"
)

// Drops are the packets that a host lost in one direction, of all the traffic that
// shares the test's sockets and interface.
type Drops struct {
	// Socket were counted by our sockets and rings, and Driver by the interface.
	Socket int64 `json:"socket"`
	Driver int64 `json:"driver"`
	// Missed found the NIC without room, and never reached the driver.
	Missed int64 `json:"missed"`
}

// Sub returns the drops since an earlier reading. A reset of the NIC counts as none.
func (d Drops) Sub(earlier Drops) Drops {
	return Drops{max(d.Socket-earlier.Socket, 0), max(d.Driver-earlier.Driver, 0), max(d.Missed-earlier.Missed, 0)}
}

// Total allows for drivers that count a socket's drops as their own.
func (d Drops) Total() int64 { return max(d.Socket, d.Driver, 0) + max(d.Missed, 0) }

// Loss says where datagrams were lost.
type Loss struct{ Sender, Path, Receiver int64 }

// Total is all of them.
func (l Loss) Total() int64 { return l.Sender + l.Path + l.Receiver }

// Locate gives each host as much of a loss as it has counted, and the path the rest.
func Locate(lost int64, sender, receiver Drops) (l Loss) {
	l.Sender = min(sender.Total(), lost)
	l.Receiver = min(receiver.Total(), lost-l.Sender)
	l.Path = lost - l.Sender - l.Receiver
	return l
}

// Host reads the counters of the sockets and the interface that a test uses.
type Host struct {
	links []link.Link
	nic   *nic.Device // nil if it cannot be read
	last  nic.Drops
}

// OpenHost takes the taps of a test's streams, which lead to one peer.
func OpenHost(taps []*transport.Tap) *Host {
	h := new(Host)
	for _, t := range taps {
		for _, l := range t.Links() {
			if !slices.Contains(h.links, l) {
				h.links = append(h.links, l)
			}
		}
	}
	h.nic, _ = taps[0].OpenNIC() // Interface tells of a failure
	return h
}

// Interface returns the interface's name and speed, which are zero where unknown.
func (h *Host) Interface() (name string, bitsPerSecond float64) {
	if h.nic == nil {
		return "", 0
	}
	info, _ := h.nic.Info()
	return info.Name, float64(info.SpeedMbps) * 1e6
}

// Drops returns the totals of each direction.
func (h *Host) Drops() (sending, receiving Drops) {
	for _, l := range h.links {
		c := l.Counters()
		sending.Socket += int64(c.TxHostDrops)
		receiving.Socket += int64(c.RxHostDrops)
	}
	if h.nic != nil {
		if now, err := h.nic.Drops(); err == nil {
			h.last = now
		}
	}
	sending.Driver, receiving.Driver, receiving.Missed = int64(h.last.TxDropped), int64(h.last.RxDropped), int64(h.last.RxMissed)
	return sending, receiving
}

// Close lets go of the interface.
func (h *Host) Close() {
	if h.nic != nil {
		_ = h.nic.Close() // it was only read
	}
}

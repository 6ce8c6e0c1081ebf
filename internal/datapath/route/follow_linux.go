package route

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// tick is how often the neighbours are looked over, while one is unsettled.
	tick = 200 * time.Millisecond
	// restFactor makes the worker rest this many times as long as it worked, so
	// that a host with restless routes does not keep it busy.
	restFactor = 10
)

// listen reads the kernel's announcements until Close.
func (t *Table) listen() {
	for {
		messages, from, err := t.events.Receive()
		if err != nil { // as a rule ENOBUFS: too many came at once
			t.hostChanged.Store(true)
			t.eventsLost.Store(true)
			t.wakeWorker()
			if !t.rest(10 * time.Millisecond) {
				return
			}
		} else if from.Pid == 0 {
			for _, message := range messages {
				t.note(message)
			}
		}
	}
}

func (t *Table) note(message syscall.NetlinkMessage) {
	switch message.Header.Type {
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH:
		t.noteNeighbour(message)
		return
	case unix.RTM_NEWLINK, unix.RTM_DELLINK, unix.RTM_NEWADDR, unix.RTM_DELADDR:
		t.hostChanged.Store(true)
	default:
		t.routesChanged.Store(true)
	}
	t.wakeWorker()
}

func (t *Table) noteNeighbour(message syscall.NetlinkMessage) {
	entry, err := netlink.NeighDeserialize(message.Data)
	if err != nil || entry.LinkIndex != t.kernel.index || entry.Family == unix.AF_BRIDGE {
		return
	}
	if message.Header.Type == unix.RTM_DELNEIGH {
		entry.State, entry.HardwareAddr = netlink.NUD_NONE, nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if hop := t.neighbours[addrOf(entry.IP)]; hop != nil {
		hop.learn(entry, t.host.MAC)
		t.wakeWorker()
	}
}

func (t *Table) wakeWorker() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// rest sleeps, and reports whether the table is still open.
func (t *Table) rest(d time.Duration) bool {
	select {
	case <-t.closed:
		return false
	case <-time.After(d):
		return true
	}
}

// work brings the table up to date, until Close or the interface's removal.
func (t *Table) work() {
	var next <-chan time.Time
	for {
		select {
		case <-t.closed:
			return
		case <-t.wake:
		case <-next:
		}
		start := time.Now()
		if t.hostChanged.Swap(false) {
			t.routesChanged.Store(true) // IPv4 drops a link's routes without a word
			if err := t.readHost(); errors.Is(err, errRemoved) {
				close(t.gone)
				return
			} else if err != nil {
				t.hostChanged.Store(true)
			}
		}
		t.sweep()
		if t.routesChanged.Swap(false) {
			t.reroute()
		}
		next = nil
		if unsettled := t.tendNeighbours(t.eventsLost.Swap(false)); unsettled || t.hostChanged.Load() {
			next = time.After(tick)
		}
		if !t.rest(min(restFactor*time.Since(start), tick)) {
			return
		}
	}
}

func (t *Table) readHost() error {
	host, err := t.kernel.host()
	if err != nil {
		return err
	}
	t.mu.Lock()
	t.host = host
	for _, hop := range t.neighbours {
		if macs := hop.macs.Load(); macs != nil {
			hop.setMACs(MACs{From: host.MAC, To: macs.To})
		}
	}
	t.mu.Unlock()
	t.onHost(host)
	return nil
}

// sweep forgets the paths that nobody uses.
func (t *Table) sweep() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for key, path := range t.paths {
		if path.refs.Load() <= 0 {
			t.setHop(path, netip.Addr{})
			delete(t.paths, key)
		}
	}
}

// reroute looks up every path again. It locks for one at a time, so that
// Acquire never waits for them all.
func (t *Table) reroute() {
	t.mu.Lock()
	paths := slices.Collect(maps.Values(t.paths))
	t.mu.Unlock()
	for _, path := range paths {
		t.mu.Lock()
		// A failed look-up leaves no next hop, until the next change.
		route, err := t.kernel.lookup(path.flow)
		if t.setHop(path, route.NextHop); err != nil {
			path.lost.Store(&err)
		} else {
			path.lost.Store(nil)
		}
		t.mu.Unlock()
	}
}

// tendNeighbours reports whether any may need attention without a further announcement.
func (t *Table) tendNeighbours(all bool) (unsettled bool) {
	now := time.Now()
	var due []*neighbour
	t.mu.Lock()
	for _, hop := range t.neighbours {
		if all || hop.due(now) {
			due = append(due, hop)
		}
		unsettled = unsettled || all || hop.unsettled()
	}
	t.mu.Unlock()
	for _, hop := range due {
		t.mu.Lock()
		t.kernel.tend(hop, t.host.MAC, time.Now())
		t.mu.Unlock()
	}
	return unsettled
}

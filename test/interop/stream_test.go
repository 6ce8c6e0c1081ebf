package interop

import (
	"bytes"
	"fmt"
	"io"
	"sync"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// streamBytes ends in a short packet.
const streamBytes = 1<<20 + 777

// transfer moves the peer's seeded stream, whichever way its job says. libudt
// sends its shutdown once, so on a lossy path the end of the stream goes unchecked.
func (m meeting) transfer(t *testing.T, l *netlab.Lab, lossy bool) xdpudt.Stats {
	t.Helper()
	data := m.peer.Stream()
	if m.peer.Job == libudt.Receive && !lossy {
		m.peer.Bytes = 0 // read until we close
	}
	conn, result := m.start(t, l)
	if m.peer.Job == libudt.Receive {
		_, err := conn.Write(data)
		must(t, err)
		must(t, conn.Shutdown(bounded(t)))
	} else {
		var from io.Reader = conn
		if lossy {
			from = io.LimitReader(conn, int64(len(data)))
		}
		if got, err := io.ReadAll(from); err != nil || !bytes.Equal(got, data) {
			t.Fatalf("read %d bytes of %d, or the wrong ones: %v", len(got), len(data), err)
		}
	}
	if got := result(); got.Bytes != int64(len(data)) || got.Hash != libudt.Hash(data) {
		t.Errorf("libudt reports %+v, want %d bytes with hash %d", got, len(data), libudt.Hash(data))
	}
	return conn.Stats()
}

// eachMeeting runs f for both links and both directions, with libudt in each
// role. The runs mostly wait for timers, so they all go at once.
func eachMeeting(t *testing.T, peer libudt.Options, roles []libudt.Role, f func(*testing.T, meeting)) {
	var all sync.WaitGroup
	defer all.Wait()
	for _, link := range links {
		for _, peer.Role = range roles {
			for _, peer.Job = range []libudt.Job{libudt.Send, libudt.Receive} {
				m := meeting{link: link, peer: peer}
				all.Go(func() {
					t.Run(fmt.Sprintf("%s/libudt-%s-%s", link, m.peer.Role, m.peer.Job), func(t *testing.T) { f(t, m) })
				})
			}
		}
	}
}

var (
	clientAndListener = []libudt.Role{libudt.Connect, libudt.Listen}
	allRoles          = []libudt.Role{libudt.Connect, libudt.Listen, libudt.Rendezvous}
)

// Where libudt connects and receives, this is also the server writing first.
func TestStream(t *testing.T) {
	t.Parallel()
	eachMeeting(t, libudt.Options{Seed: 1, Bytes: streamBytes}, allRoles, func(t *testing.T, m meeting) {
		m.transfer(t, testenv.Pair(t, netlab.Options{}), false)
	})
}

// libudt's default MSS is too large for IPv6, so we have to talk it down.
func TestStreamOverIPv6(t *testing.T) {
	t.Parallel()
	eachMeeting(t, libudt.Options{Seed: 2, Bytes: streamBytes}, clientAndListener, func(t *testing.T, m meeting) {
		m.ipv6 = true
		if s := m.transfer(t, testenv.Pair(t, netlab.Options{}), false); s.PayloadBytes != 1500-40-8-16 {
			t.Errorf("%d bytes of payload in a packet", s.PayloadBytes)
		}
	})
}

// libudt silently cuts short any packet above its MSS. Its Windows samples use this one.
func TestStreamWithSmallMSS(t *testing.T) {
	t.Parallel()
	eachMeeting(t, libudt.Options{Seed: 3, Bytes: streamBytes / 8, MSS: 1052}, clientAndListener, func(t *testing.T, m meeting) {
		m.transfer(t, testenv.Pair(t, netlab.Options{}), false)
	})
}

func TestStreamWithLoss(t *testing.T) {
	t.Parallel()
	eachMeeting(t, libudt.Options{Seed: 4, Bytes: streamBytes}, clientAndListener, func(t *testing.T, m meeting) {
		l := testenv.Routed(t, netlab.Options{})
		lose(t, l, 0.03)
		if s := m.transfer(t, l, true); s.PacketsResent+s.PacketsMissed == 0 {
			t.Error("nothing was lost")
		}
	})
}

func TestStreamOnABadPath(t *testing.T) {
	t.Parallel()
	eachMeeting(t, libudt.Options{Seed: 5, Bytes: streamBytes / 2}, []libudt.Role{libudt.Listen}, func(t *testing.T, m meeting) {
		l := testenv.Emulated(t, netlab.WireConfig{BitsPerSecond: 50e6, RTT: 10 * time.Millisecond, Loss: 0.02, ReverseLoss: 0.02, Reorder: 0.02})
		m.transfer(t, l, true)
	})
}

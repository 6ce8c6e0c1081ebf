package interop

import (
	"slices"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// exchange moves the peer's series of messages, and returns the position in the
// series of each message that arrived.
func (m meeting) exchange(t *testing.T, l *netlab.Lab) (arrived []int) {
	t.Helper()
	series := m.peer.Series()
	conn, result := m.start(t, l)
	var hashes []uint64
	if m.peer.Job == libudt.Receive {
		for _, message := range series {
			must(t, conn.WriteMessage(message, xdpudt.MessageOptions{TTL: m.peer.TTL, Unordered: !m.peer.InOrder}))
		}
		_, err := conn.Write([]byte(libudt.EndOfMessages))
		must(t, err)
		hashes = result().Messages
		must(t, conn.Shutdown(bounded(t)))
	} else {
		hashes = readSeries(t, conn, m.peer.MessageBytes)
		result()
	}
	for _, hash := range hashes {
		i := slices.IndexFunc(series, func(message []byte) bool { return libudt.Hash(message) == hash })
		if i < 0 || slices.Contains(arrived, i) {
			t.Fatalf("after %v came a message that was not sent, or came twice", arrived)
		}
		arrived = append(arrived, i)
	}
	return arrived
}

func readSeries(t *testing.T, conn *xdpudt.Conn, longest int) (hashes []uint64) {
	t.Helper()
	for buf := make([]byte, longest+1); ; {
		n, err := conn.Read(buf)
		must(t, err)
		if string(buf[:n]) == libudt.EndOfMessages {
			return hashes
		}
		hashes = append(hashes, libudt.Hash(buf[:n]))
	}
}

func TestMessagesInOrder(t *testing.T) {
	t.Parallel()
	peer := libudt.Options{Seed: 6, Messages: 100, MessageBytes: 6000, InOrder: true}
	eachMeeting(t, peer, allRoles, func(t *testing.T, m meeting) {
		if arrived := m.exchange(t, testenv.Pair(t, netlab.Options{})); len(arrived) != peer.Messages || !slices.IsSorted(arrived) {
			t.Errorf("arrived: %v", arrived)
		}
	})
}

func TestMessagesWithLoss(t *testing.T) {
	t.Parallel()
	lossyPath := netlab.WireConfig{RTT: 20 * time.Millisecond, Loss: 0.05, ReverseLoss: 0.05, Seed: 1}
	for name, inOrder := range map[string]bool{"ordered": true, "unordered": false} {
		t.Run(name, func(t *testing.T) {
			peer := libudt.Options{Seed: 7, Messages: 100, MessageBytes: 4000, InOrder: inOrder}
			eachMeeting(t, peer, []libudt.Role{libudt.Listen}, func(t *testing.T, m meeting) {
				arrived := m.exchange(t, testenv.Emulated(t, lossyPath))
				if len(arrived) != peer.Messages || inOrder && !slices.IsSorted(arrived) {
					t.Errorf("arrived: %v", arrived)
				}
			})
		})
	}
}

// The path drops every long message, so those expire and the rest arrive. libudt
// loses count if it drops the last message it sent, so all fit in its first
// flight, and the RTT lets that leave before the first NAK slows it down.
func TestMessagesExpire(t *testing.T) {
	t.Parallel()
	const longestToPass, headers = 800, 44
	peer := libudt.Options{Seed: 8, Messages: 12, MessageBytes: 1400, InOrder: true, TTL: 2 * time.Second}
	var want []int
	for i, message := range peer.Series() {
		if len(message) <= longestToPass {
			want = append(want, i)
		}
	}
	if len(want) == 0 || len(want) == peer.Messages {
		t.Fatal("the seed must give both long and short messages")
	}
	eachMeeting(t, peer, []libudt.Role{libudt.Listen}, func(t *testing.T, m meeting) {
		l := testenv.Emulated(t, netlab.WireConfig{RTT: 300 * time.Millisecond, BlackHoleAbove: longestToPass + headers})
		if arrived := m.exchange(t, l); !slices.Equal(arrived, want) {
			t.Errorf("arrived: %v, want %v", arrived, want)
		}
	})
}

package afxdp

import (
	"bytes"
	"errors"
	"math"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

// script plays the kernel's side of the rings, as a zero-copy driver that
// does nothing until it is told to.
type script struct {
	s *Socket
	// errnos answer the next sendto calls.
	errnos           []unix.Errno
	onWakeTx         func()
	txWakes, rxWakes int
	inFlight         []unix.XDPDesc
}

func (k *script) wakeRx() unix.Errno { k.rxWakes++; return 0 }

func (k *script) wakeTx() (errno unix.Errno) {
	if k.txWakes++; k.onWakeTx != nil {
		k.onWakeTx()
	}
	if len(k.errnos) > 0 {
		errno, k.errnos = k.errnos[0], k.errnos[1:]
	}
	return errno
}

// scriptRing starts just short of the index wrap.
func scriptRing[T uint64 | unix.XDPDesc](entries int) ring[T] {
	r := ring[T]{new(atomic.Uint32), new(atomic.Uint32), new(atomic.Uint32), make([]T, entries), math.MaxUint32 - 2}
	r.producer.Store(r.next)
	r.consumer.Store(r.next)
	return r
}

func newScript(cfg Config, zeroCopy bool) (*script, *Socket) {
	cfg = cfg.withDefaults()
	l := cfg.layout()
	s := &Socket{cfg: cfg, layout: l, mem: make([]byte, l.bytes()), zeroCopy: zeroCopy, fd: -1}
	s.rx, s.fill = scriptRing[unix.XDPDesc](l.rxEntries()), scriptRing[uint64](l.rxEntries())
	s.tx, s.completion = scriptRing[unix.XDPDesc](l.txEntries()), scriptRing[uint64](l.txEntries())
	s.tx.flags.Store(unix.XDP_RING_NEED_WAKEUP)
	s.initReceiver()
	s.initTransmitter()
	k := &script{s: s}
	s.kernel = k
	return k, s
}

func consume[T uint64 | unix.XDPDesc](r *ring[T]) (entry T, ok bool) {
	if r.consumer.Load() == r.producer.Load() {
		return entry, false
	}
	return *r.at(r.consumer.Add(1) - 1), true
}

func produce[T uint64 | unix.XDPDesc](r *ring[T], entry T) {
	if int(r.producer.Load()-r.consumer.Load()) == len(r.entries) {
		panic("a ring overflowed")
	}
	*r.at(r.producer.Load()) = entry
	r.producer.Add(1)
}

// deliver receives one chunk's worth, if FILL has a chunk.
func (k *script) deliver(part []byte, more bool) bool {
	addr, ok := consume(&k.s.fill)
	if ok {
		desc := unix.XDPDesc{Addr: addr + unix.XDP_PACKET_HEADROOM, Len: uint32(len(part))}
		if more {
			desc.Options = unix.XDP_PKT_CONTD
		}
		copy(k.s.mem[desc.Addr:], part)
		produce(&k.s.rx, desc)
	}
	return ok
}

// take moves up to n descriptors from TX to the NIC.
func (k *script) take(n int) {
	for range n {
		if desc, ok := consume(&k.s.tx); ok {
			k.inFlight = append(k.inFlight, desc)
		}
	}
}

// complete finishes a descriptor and returns what the NIC read at that moment.
func (k *script) complete(i int) (desc unix.XDPDesc, sent []byte) {
	desc = k.inFlight[i]
	k.inFlight = append(k.inFlight[:i], k.inFlight[i+1:]...)
	produce(&k.s.completion, desc.Addr)
	return desc, bytes.Clone(k.s.mem[desc.Addr:][:desc.Len])
}

func send(s *Socket, frame []byte) bool {
	dst := s.Reserve()
	if dst != nil {
		s.Commit(copy(dst, frame))
	}
	return dst != nil
}

func TestEachSendErrno(t *testing.T) {
	for errno, want := range map[unix.Errno]error{
		unix.EAGAIN: nil, unix.EINTR: nil, unix.ENOBUFS: nil, unix.ENOMEM: nil,
		unix.ENETDOWN: ErrDown, unix.ENXIO: ErrGone, unix.EINVAL: unix.EINVAL, unix.EOPNOTSUPP: unix.EOPNOTSUPP,
	} {
		for _, zeroCopy := range []bool{false, true} {
			k, s := newScript(Config{TxFrames: 4, RxChunks: 1}, zeroCopy)
			k.errnos = []unix.Errno{errno}
			send(s, []byte("frame"))
			if pending, err := s.Flush(); !errors.Is(err, want) || pending != (want == nil) {
				t.Errorf("%v, zero-copy %v: pending %v, error %v", errno, zeroCopy, pending, err)
			}
			k.onWakeTx = func() { k.take(1) }
			if pending, err := s.Flush(); pending || err != nil || len(k.inFlight) != 1 {
				t.Errorf("after %v, zero-copy %v: pending %v, error %v, %d sent", errno, zeroCopy, pending, err, len(k.inFlight))
			}
		}
	}
}

func TestEBUSYIsADropInCopyModeOnly(t *testing.T) {
	for zeroCopy, want := range map[bool]uint64{false: 2, true: 0} {
		k, s := newScript(Config{TxFrames: 4, RxChunks: 1}, zeroCopy)
		k.errnos, k.onWakeTx = []unix.Errno{unix.EBUSY, unix.EBUSY}, func() { k.take(1) }
		for range 3 {
			send(s, []byte("frame"))
		}
		if pending, err := s.Flush(); err != nil || pending != zeroCopy || s.Stats().TxDropped != want {
			t.Errorf("zero-copy %v: pending %v, error %v, %+v", zeroCopy, pending, err, s.Stats())
		}
	}
}

func TestFlushOutlastsTheBudgetOfOldKernels(t *testing.T) {
	k, s := newScript(Config{TxFrames: 128, RxChunks: 1}, false)
	k.errnos, k.onWakeTx = []unix.Errno{unix.EAGAIN, unix.EAGAIN, unix.EAGAIN}, func() { k.take(32) }
	for range 100 {
		send(s, []byte("frame"))
	}
	if pending, err := s.Flush(); pending || err != nil || len(k.inFlight) != 100 || k.txWakes != 4 {
		t.Errorf("pending %v, error %v, %d sent by %d calls", pending, err, len(k.inFlight), k.txWakes)
	}
	if s.Flush(); k.txWakes != 4 {
		t.Error("an empty Flush made a system call")
	}
}

func TestWakeupFlagsAreObeyed(t *testing.T) {
	k, s := newScript(Config{TxFrames: 1, RxChunks: 2}, true)
	s.tx.flags.Store(0)
	send(s, []byte("frame"))
	if pending, _ := s.Flush(); !pending || k.txWakes != 0 {
		t.Errorf("a running driver: pending %v after %d calls", pending, k.txWakes)
	}
	k.take(1)
	s.tx.flags.Store(unix.XDP_RING_NEED_WAKEUP)
	s.Flush()
	if pending, _ := s.Flush(); !pending || k.txWakes != 2 {
		t.Errorf("with no frame free: pending %v after %d calls", pending, k.txWakes)
	}

	batch := make([][]byte, 4)
	for k.deliver([]byte("frame"), false) {
	}
	if n := s.Receive(batch); n != 2 || k.rxWakes != 0 {
		t.Fatalf("%d frames and %d calls", n, k.rxWakes)
	}
	if k.deliver([]byte("late"), false) {
		t.Fatal("the driver got a chunk that is on loan")
	}
	s.fill.flags.Store(unix.XDP_RING_NEED_WAKEUP)
	if s.Receive(batch); k.rxWakes != 1 || !k.deliver([]byte("late"), false) {
		t.Errorf("a starved driver got %d calls, or no chunk", k.rxWakes)
	}
}

func TestFramesAreReusedLastInFirstOut(t *testing.T) {
	k, s := newScript(Config{RxChunks: 1}, false)
	k.onWakeTx = func() { k.take(1); k.complete(0) }
	first := &s.Reserve()[0]
	for range 3 {
		send(s, []byte("frame"))
		if s.Flush(); &s.Reserve()[0] != first {
			t.Fatal("a cold frame came before the one just completed")
		}
	}
}

func TestOversizeFrameIsDroppedAndItsChunksReturn(t *testing.T) {
	k, s := newScript(Config{FrameBytes: 5000, RxChunks: 2, TxFrames: 1}, true)
	k.deliver(make([]byte, 3000), true)
	k.deliver(make([]byte, 3000), false)
	if n := s.Receive(make([][]byte, 4)); n != 0 || s.Stats().RxDropped != 1 || !k.deliver([]byte{1}, false) {
		t.Errorf("%d frames, %+v, or no chunk came back", n, s.Stats())
	}
}

func numbered(i, size int) []byte {
	return bytes.Repeat([]byte{byte(i), byte(i >> 8), 7}, size/3+1)[:size]
}

func drawConfig(t *rapid.T) Config {
	return Config{
		FrameBytes: rapid.SampledFrom([]int{1514, 3014, 9014}).Draw(t, "frame"),
		RxChunks:   rapid.IntRange(3, 9).Draw(t, "rx"), TxFrames: rapid.IntRange(1, 5).Draw(t, "tx"),
	}
}

// The NIC reads a chunk only as it completes, late and out of order, so a frame
// that was reused too early shows as wrong bytes.
func TestLateCompletionsNeverShareAFrame(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		cfg := drawConfig(t)
		k, s := newScript(cfg, true)
		want, count := map[uint64][]byte{}, 0
		complete := func(i int) {
			desc, sent := k.complete(i)
			rest := want[desc.Addr]
			if !bytes.HasPrefix(rest, sent) || (desc.Options == unix.XDP_PKT_CONTD) != (len(rest) > len(sent)) ||
				int(desc.Addr)%s.layout.chunkBytes+len(sent) > s.layout.chunkBytes {
				t.Fatalf("descriptor %+v is not what was committed", desc)
			}
			delete(want, desc.Addr)
		}
		t.Repeat(map[string]func(*rapid.T){
			"send": func(t *rapid.T) {
				count++
				frame, first := numbered(count, rapid.IntRange(1, cfg.FrameBytes).Draw(t, "size")), s.tx.next
				send(s, frame)
				for i := first; i != s.tx.next; i++ {
					want[s.tx.at(i).Addr], frame = frame, frame[s.tx.at(i).Len:]
				}
			},
			"flush": func(*rapid.T) { s.Flush() },
			"take":  func(t *rapid.T) { k.take(rapid.IntRange(1, 4).Draw(t, "n")) },
			"complete": func(t *rapid.T) {
				if len(k.inFlight) > 0 {
					complete(rapid.IntRange(0, len(k.inFlight)-1).Draw(t, "which"))
				}
			},
		})
		s.Flush()
		for k.take(len(s.tx.entries)); len(k.inFlight) > 0; {
			complete(0)
		}
		if pending, _ := s.Flush(); pending || len(want) != 0 || len(s.free) != cfg.TxFrames {
			t.Fatalf("pending %v, %d parts unsent, %d frames free", pending, len(want), len(s.free))
		}
	})
}

// The driver publishes one chunk at a time, so batches end inside packets.
func TestReceivedFramesStayWholeWhileOnLoan(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		cfg := drawConfig(t)
		k, s := newScript(cfg, true)
		var arrived, lent, lentWant [][]byte
		var current, rest []byte
		count := 0
		t.Repeat(map[string]func(*rapid.T){
			"deliver": func(t *rapid.T) {
				if len(rest) == 0 {
					count++
					current = numbered(count, rapid.IntRange(1, cfg.FrameBytes).Draw(t, "size"))
					rest = current
				}
				n := min(len(rest), s.layout.chunkBytes-unix.XDP_PACKET_HEADROOM)
				if k.deliver(rest[:n], n < len(rest)) {
					if rest = rest[n:]; len(rest) == 0 {
						arrived = append(arrived, current)
					}
				}
			},
			"receive": func(t *rapid.T) {
				lent = make([][]byte, rapid.IntRange(1, 4).Draw(t, "batch"))
				n := s.Receive(lent)
				if n != min(len(lent), len(arrived)) {
					t.Fatalf("got %d frames of %d", n, len(arrived))
				}
				lent, lentWant, arrived = lent[:n], arrived[:n], arrived[n:]
			},
			"": func(t *rapid.T) {
				for i := range lent {
					if !bytes.Equal(lent[i], lentWant[i]) {
						t.Fatalf("frame %d of the batch is wrong", i)
					}
				}
			},
		})
	})
}

func TestCommitRefusesALengthThatWouldLeakTheFrame(t *testing.T) {
	for _, n := range []int{0, 1515} {
		func() {
			defer func() {
				if recover() == nil {
					t.Errorf("Commit(%d) was accepted", n)
				}
			}()
			_, s := newScript(Config{RxChunks: 1}, false)
			s.Reserve()
			s.Commit(n)
		}()
	}
}

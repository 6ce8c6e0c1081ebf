package afxdp

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ring is a queue shared with the kernel, with one writer and one reader. The
// indices run freely and wrap at 2^32.
type ring[T uint64 | unix.XDPDesc] struct {
	producer, consumer *atomic.Uint32
	flags              *atomic.Uint32 // written by the kernel
	entries            []T            // a power of two in length
	// next is our index. It runs ahead of the shared one until published.
	next uint32
}

// ringAt lays a ring over mem as the kernel's offsets describe.
func ringAt[T uint64 | unix.XDPDesc](mem []byte, at unix.XDPRingOffset, entries int) ring[T] {
	word := func(offset uint64) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&mem[offset])) }
	return ring[T]{
		producer: word(at.Producer), consumer: word(at.Consumer), flags: word(at.Flags),
		entries: unsafe.Slice((*T)(unsafe.Pointer(&mem[at.Desc])), entries),
	}
}

func (r *ring[T]) at(index uint32) *T { return &r.entries[index&uint32(len(r.entries)-1)] }

// push writes an entry of a ring that we produce.
func (r *ring[T]) push(entry T) {
	*r.at(r.next) = entry
	r.next++
}

// pop reads an entry of a ring that we consume.
func (r *ring[T]) pop() T {
	entry := *r.at(r.next)
	r.next++
	return entry
}

func (r *ring[T]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }

// waker makes the two system calls that set the kernel to work on the rings.
type waker interface {
	wakeTx() unix.Errno
	wakeRx() unix.Errno
}

// socketWaker's calls never block, so they skip the Go scheduler, which would
// otherwise hand the thread's work to another during each long batch.
type socketWaker uintptr

func (fd socketWaker) wakeTx() unix.Errno {
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	return errno
}

func (fd socketWaker) wakeRx() unix.Errno {
	_, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	return errno
}

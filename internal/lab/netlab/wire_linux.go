package netlab

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/afxdp"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

const (
	// The loop spins when a packet is due within one of these.
	spinWindow, preciseSpinWindow = 40 * time.Microsecond, 2 * time.Millisecond
	// maxDeafSleep keeps the receive rings from filling while the loop sleeps
	// without watching them.
	maxDeafSleep = time.Millisecond
	// A pass takes in more than it delivers, because a kernel peer answers on
	// the wire's own thread: each ACK delivered can bring several frames back.
	receiveFrames, deliverFrames = 256, 64
)

// port is the wire's end of one host's veth pair.
type port struct {
	socket  *afxdp.Socket
	hostMAC net.HardwareAddr
	unsent  bool // Flush has work
}

// wireLoop moves frames between the ports and the lanes.
type wireLoop struct {
	*Wire
	ports     [2]port
	stopping  atomic.Bool
	stopEvent *os.File
	resources []io.Closer
	frames    [receiveFrames][]byte
}

func (w *Wire) start(ports []*Host, frameBytes int) error {
	loop := &wireLoop{Wire: w}
	if err := loop.open(ports, frameBytes); err != nil {
		return errors.Join(err, loop.close())
	}
	makeRoomToSpin()
	done := make(chan error)
	go func() { done <- loop.run() }()
	w.overruns = func(lane int) uint64 {
		return loop.ports[lane].socket.Stats().RxDropped + loop.ports[1-lane].socket.Stats().TxDropped
	}
	w.stop = sync.OnceValue(func() error {
		loop.stopping.Store(true)
		_, err := loop.stopEvent.Write(binary.NativeEndian.AppendUint64(nil, 1))
		return errors.Join(err, <-done, loop.close())
	})
	return nil
}

// makeRoomToSpin leaves it to the kernel to share the cores. With no idle
// processor in Go's scheduler, the loop would queue behind the endpoints'
// goroutines for 10 ms at a time.
var makeRoomToSpin = sync.OnceFunc(func() { runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 4) })

func (w *wireLoop) open(ports []*Host, frameBytes int) error {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return err
	}
	w.stopEvent = os.NewFile(uintptr(fd), "eventfd")
	w.resources = append(w.resources, w.stopEvent)
	for i, h := range ports {
		if err := w.openPort(&w.ports[i], h, frameBytes); err != nil {
			return err
		}
	}
	return nil
}

func (w *wireLoop) openPort(p *port, h *Host, frameBytes int) (err error) {
	if p.hostMAC, err = h.peer.MAC(); err != nil {
		return err
	}
	attrs, err := h.attrs()
	if err != nil {
		return err
	}
	const onePage = 3500 // the most that veth gives a program in one buffer
	cfg := afxdp.Config{Ifindex: attrs.Index, Mode: afxdp.Copy, FrameBytes: frameBytes, MultiBuffer: frameBytes > onePage}
	if w.cfg.path().Out.BitsPerSecond >= 500e6 {
		cfg.RxChunks = 32768 // a sender in slow start fills the default within a time slice or two
	}
	return h.Do(func() error {
		if p.socket, err = afxdp.Open(cfg); err != nil {
			return err
		}
		w.resources = append(w.resources, p.socket)
		attached, err := redirectAll(attrs.Index, p.socket.FD(), cfg.MultiBuffer)
		if err == nil {
			w.resources = append(w.resources, attached)
		}
		return err
	})
}

func (w *wireLoop) close() error {
	var errs []error
	for _, r := range w.resources {
		errs = append(errs, r.Close())
	}
	return errors.Join(errs...)
}

func (w *wireLoop) run() error {
	runtime.LockOSThread() // never unlocked, so these settings end with the thread
	favourThread()
	watched := []unix.PollFd{
		{Fd: int32(w.stopEvent.Fd()), Events: unix.POLLIN},
		{Fd: int32(w.ports[0].socket.FD()), Events: unix.POLLIN},
		{Fd: int32(w.ports[1].socket.FD()), Events: unix.POLLIN},
	}
	for !w.stopping.Load() {
		wake, deaf := w.pass()
		for i := range w.ports {
			if err := w.ports[i].flush(); errors.Is(err, afxdp.ErrGone) {
				return nil // Host.Remove cut the wire
			} else if err != nil {
				return err
			}
			if w.ports[i].unsent {
				wake = mono.Now() + spinWindow
			}
		}
		sleep := wake - mono.Now()
		if sleep <= 0 {
			continue
		}
		fds, timeout := watched, unix.NsecToTimespec(int64(min(sleep, time.Minute)))
		if deaf {
			fds = watched[:1]
		}
		if _, err := unix.Ppoll(fds, &timeout, nil); err != nil && !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("ppoll", err)
		}
	}
	return nil
}

// favourThread asks for prompt wake-ups. A refusal only costs precision.
func favourThread() {
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0)
	if inverted, err := unix.Getpriority(unix.PRIO_PROCESS, unix.Gettid()); err == nil {
		nice := 20 - inverted
		_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), nice-10)
	}
}

// pass takes in what has arrived and queues what is due. It returns when the
// loop must wake, and whether arrivals can wait that long: they carry their
// own stamps, so taking them late is harmless until they are due.
func (w *wireLoop) pass() (wake time.Duration, deaf bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	more := false
	for i, l := range w.lanes {
		more = w.receive(&w.ports[i], l) || more
	}
	now := mono.Now()
	for i, l := range w.lanes {
		w.deliver(l, &w.ports[1-i], now)
	}
	if more {
		return 0, false
	}
	window := spinWindow
	if w.cfg.Precise {
		window = preciseSpinWindow
	}
	wake = min(w.lanes[0].nextDue(), w.lanes[1].nextDue()) - window
	return wake, wake-now < min(min(w.lanes[0].path.Link.Delay, w.lanes[1].path.Link.Delay)-window, maxDeafSleep)
}

// receive reports whether more frames may be waiting.
func (w *wireLoop) receive(from *port, l *lane) bool {
	n := from.socket.Receive(w.frames[:])
	if n == 0 {
		return false
	}
	now := mono.Now()
	for _, frame := range w.frames[:n] {
		at := takeStamp(frame, from.hostMAC, now)
		if w.origin == 0 && !isNeighbourly(frame) {
			w.origin = at
		}
		l.enter(at, w.origin, frame)
	}
	return true
}

func (w *wireLoop) deliver(l *lane, to *port, now time.Duration) {
	for n := 0; n < deliverFrames && l.nextDue() <= now; n++ {
		slot := to.socket.Reserve()
		if slot == nil {
			to.unsent = true
			return
		}
		frame := l.leave(now)
		if frame == nil {
			return
		}
		if w.tap != nil {
			w.tap(frame)
		}
		to.socket.Commit(copy(slot, frame))
		to.unsent = true
	}
}

func (p *port) flush() (err error) {
	if !p.unsent {
		return nil
	}
	if p.unsent, err = p.socket.Flush(); errors.Is(err, afxdp.ErrDown) {
		p.unsent = true
		return nil
	}
	return err
}

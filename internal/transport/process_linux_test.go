package transport

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// receiverVariable has the address for a child process to dial and read from.
const receiverVariable = "XDPUDT_STAND_IN_SENDER"

func TestMain(m *testing.M) {
	if addr := os.Getenv(receiverVariable); addr != "" {
		if err := receiveByStandIn(addr); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	m.Run()
}

// moveToStandIn takes a connection off loopback, to a loop of its own.
func moveToStandIn(c *Conn, memory, bell, peersBell uintptr, side int) (closeAll func(), _ error) {
	nic, err := newStandIn(memory, bell, peersBell, side, c.local.AddrPort(), c.remote.AddrPort())
	if err != nil {
		return nil, err
	}
	l, err := loop.New(loop.Options{})
	if err != nil {
		return nil, err
	}
	port, err := l.Add(nic, (*socketHandler)(c.endpoint))
	if err != nil {
		return nil, err
	}
	loopback := c.endpoint.socketPort
	c.update(func(time.Duration) { c.endpoint.socketPort = port })
	return func() {
		c.update(func(time.Duration) { c.endpoint.socketPort = loopback })
		_ = c.endpoint.Close()
		port.Remove()
		l.Close()
	}, nil
}

func benchConfig(bitsPerSecond float64) *Config {
	return &Config{
		MTU: 1500, MaxBytesPerSecond: bitsPerSecond / 8, BufferBytes: 512 << 20, Memory: NewMemory(2 << 30),
		MaxConns: 1, Backlog: 1, DialTimeout: time.Minute, PeerTimeout: time.Minute, Linger: time.Minute, Logger: Detach(nil),
	}
}

func receiveByStandIn(addr string) error {
	c, err := Dial(context.Background(), addr, benchConfig(0))
	if err != nil {
		return err
	}
	if _, err := moveToStandIn(c, 3, 5, 4, 1); err != nil {
		return err
	}
	fmt.Println("ready")
	for block := make([]byte, 128<<10); err == nil; {
		_, err = c.Read(block)
	}
	if errors.Is(err, engine.ErrReset) {
		return nil
	}
	return err
}

func cpuTimeOf(b *testing.B, pid int) time.Duration {
	var spent unix.Timespec
	if err := unix.ClockGettime(int32(^pid<<3|2), &spent); err != nil { // as clock_getcpuclockid
		b.Fatal(err)
	}
	return time.Duration(spent.Nano())
}

// BenchmarkProcess measures all the CPU time that each of two processes spends
// on a full packet, from Write to the ring and from the ring to Read. The rings
// are a stand-in's, so no driver's time is in it. Use -benchtime 10000000x.
func BenchmarkProcess(b *testing.B) {
	const payloadOf10GbE = 9.47e9
	b.Run("10GbE", func(b *testing.B) { benchmarkProcess(b, payloadOf10GbE) })
	b.Run("unlimited", func(b *testing.B) { benchmarkProcess(b, 0) })
}

func benchmarkProcess(b *testing.B, bitsPerSecond float64) {
	check := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	open := func(fd int, err error) *os.File {
		check(err)
		f := os.NewFile(uintptr(fd), "stand-in")
		b.Cleanup(func() { _ = f.Close() })
		return f
	}
	memory := open(unix.MemfdCreate("stand-in", unix.MFD_CLOEXEC))
	check(memory.Truncate(int64(unsafe.Sizeof([2]wireRing{}))))
	bell, peersBell := open(unix.Eventfd(0, unix.EFD_CLOEXEC)), open(unix.Eventfd(0, unix.EFD_CLOEXEC))
	l, err := Listen("127.0.0.1:0", benchConfig(bitsPerSecond))
	check(err)

	receiver := exec.CommandContext(b.Context(), os.Args[0])
	receiver.Env, receiver.Stderr = append(os.Environ(), receiverVariable+"="+l.Endpoint().Addr().String()), os.Stderr
	receiver.ExtraFiles = []*os.File{memory, bell, peersBell}
	said, err := receiver.StdoutPipe()
	check(err)
	check(receiver.Start())
	b.Cleanup(func() { _ = receiver.Wait() }) // which the context has killed
	_, err = bufio.NewReader(said).ReadString('\n')
	check(err)
	c, err := l.Accept(b.Context())
	check(err)
	closeAll, err := moveToStandIn(c, memory.Fd(), bell.Fd(), peersBell.Fd(), 0)
	check(err)
	b.Cleanup(closeAll)

	block, payloadBytes := make([]byte, 128<<10), c.Stats().PayloadBytes
	for i := range block {
		block[i] = byte(i) // or all its pages would be the same one
	}
	send := func(packets int) {
		for left := packets * payloadBytes; left > 0; left -= len(block) {
			_, err := c.Write(block)
			check(err)
		}
		check(c.Flush(b.Context()))
	}
	send(min(b.N, 500_000))
	sending, receiving := cpuTimeOf(b, os.Getpid()), cpuTimeOf(b, receiver.Process.Pid)
	b.ResetTimer()
	send(b.N)
	b.ReportMetric(float64(cpuTimeOf(b, os.Getpid())-sending)/float64(b.N), "send-ns/packet")
	b.ReportMetric(float64(cpuTimeOf(b, receiver.Process.Pid)-receiving)/float64(b.N), "receive-ns/packet")
	b.ReportMetric(8*float64(b.N)*float64(payloadBytes)/b.Elapsed().Seconds()/1e9, "Gbit/s")
}

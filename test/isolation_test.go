package test

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

var (
	isolationSeed  = flag.Uint64("isolation-seed", 1, "first seed of the isolation test")
	isolationSeeds = flag.Uint64("isolation-seeds", 4, "number of its seeds")
)

// A healthy connection's worst exchange may take isolationBound, and on a busy
// machine isolationFactor times the worst of kernel TCP beside it as well.
const isolationBound, isolationFactor = time.Second, 10

// floodBurst datagrams a millisecond are a flood that a loop can read. A faster one
// would overflow the ring or the socket, whose drops no transport can choose.
const floodBurst = 50

// blockingName is a controller that keeps whoever asks its name, and so the
// connection's lock, as a caller does that Go has preempted.
type blockingName struct {
	cc.Controller
	entered, release chan struct{}
}

func (b blockingName) Name() string {
	select {
	case b.entered <- struct{}{}:
		<-b.release
	case <-b.release:
	}
	return "blocking"
}

// holdLock has a caller keep c's lock until release.
func holdLock(t *testing.T, c *xdpudt.Conn) (release func()) {
	b := blockingName{cc.Default(), make(chan struct{}), make(chan struct{})}
	c.SetController(b)
	go c.Stats()
	<-b.entered
	release = sync.OnceFunc(func() { close(b.release) })
	t.Cleanup(release)
	return release
}

func TestACallerThatKeepsItsLockHoldsUpNoOtherConnection(t *testing.T) {
	t.Parallel()
	bothLinks(t, func(t *testing.T, a, b side) {
		t.Parallel()
		a.cfg.PeerTimeout, b.cfg.PeerTimeout = 3*time.Second, 3*time.Second
		e, l := a.open(t), b.listen(t)
		c, held := dialFrom(t, e, l)
		exchange(t, c, held)
		release := holdLock(t, held)
		wait := startTransfer(c, held, 4<<20)
		go l.Endpoint().Stats() // which waits for that lock
		for until := time.Now().Add(2 * a.cfg.PeerTimeout); time.Now().Before(until); time.Sleep(100 * time.Millisecond) {
			l.Endpoint().SetMaxRate(0)
			other, accepted := dialFrom(t, e, l)
			exchange(t, other, accepted)
			check(t, accepted.Abort())
		}
		release()
		check(t, wait())
	})
}

// cluster is a node whose one endpoint has a healthy peer and faulty ones on the other host.
type cluster struct {
	t     *testing.T
	lab   *netlab.Lab
	rand  *rand.Rand
	node  *xdpudt.Endpoint
	peers side
	// ctx ends the loads.
	ctx      context.Context
	lastAddr netip.Addr
}

// connect makes so many connections from the node to addr, where l accepts them.
func (k *cluster) connect(addr string, l *xdpudt.Listener, n int) (ours, theirs []*xdpudt.Conn) {
	for range n {
		ours = append(ours, must(k.node.Dial(k.ctx, addr))(k.t))
		theirs = append(theirs, must(l.AcceptConn(k.ctx))(k.t))
	}
	return ours, theirs
}

func (k *cluster) newPeer(n int) (ours, theirs []*xdpudt.Conn) {
	l := k.peers.listen(k.t)
	return k.connect(l.Addr().String(), l, n)
}

// newPeerBehind puts a forwarder before the peer, which passes nothing once silent is set.
func (k *cluster) newPeerBehind(silent *atomic.Bool, n int) (ours []*xdpudt.Conn, forwarder *net.UDPConn) {
	l := k.peers.listen(k.t)
	forwarder = must(inside(k.peers, func() (*net.UDPConn, error) {
		return net.ListenUDP("udp", &net.UDPAddr{IP: k.peers.ip.AsSlice()})
	}))(k.t)
	k.t.Cleanup(func() { _ = forwarder.Close() })
	node, peer := k.node.Addr().(*net.UDPAddr), l.Addr().(*net.UDPAddr)
	go eachDatagram(forwarder, func(data []byte, from *net.UDPAddr) {
		to := peer
		if from.IP.Equal(peer.IP) {
			to = node
		}
		if !silent.Load() {
			_, _ = forwarder.WriteToUDP(data, to)
		}
	})
	ours, _ = k.connect(forwarder.LocalAddr().String(), l, n)
	return ours, forwarder
}

func (k *cluster) writeEndlessly(conns []*xdpudt.Conn) {
	for _, c := range conns {
		block := noise[:1+k.rand.IntN(256<<10)]
		go func() {
			for err := error(nil); err == nil && k.ctx.Err() == nil; {
				_, err = c.Write(block)
			}
		}()
	}
}

func discard(conns []*xdpudt.Conn) {
	for _, c := range conns {
		go func() { _, _ = c.WriteTo(io.Discard) }()
	}
}

// faults set their peers up, and return what sets the fault off.
var faults = map[string]func(k *cluster) func(){
	"dies": func(k *cluster) func() {
		ours, forwarder := k.newPeerBehind(new(atomic.Bool), 20+k.rand.IntN(200))
		return func() { _ = forwarder.Close(); k.writeEndlessly(ours) }
	},
	"stops": func(k *cluster) func() {
		silent := new(atomic.Bool)
		ours, _ := k.newPeerBehind(silent, 20+k.rand.IntN(200))
		return func() { silent.Store(true); k.writeEndlessly(ours) }
	},
	"floods": func(k *cluster) func() {
		ours, theirs := k.newPeer(1 + k.rand.IntN(8))
		raw := k.peers.rawSocket(k.t, k.node.Addr())
		return func() {
			discard(ours)
			k.writeEndlessly(theirs)
			go func() {
				for i := 0; k.ctx.Err() == nil; i++ {
					_, _ = raw.Write(noise[i%1000:][:i%1400])
					if i%floodBurst == 0 {
						time.Sleep(time.Millisecond)
					}
				}
			}()
		}
	},
	"stalls": func(k *cluster) func() {
		ours, theirs := k.newPeer(1 + k.rand.IntN(30))
		return func() { k.writeEndlessly(slices.Concat(ours, theirs)) }
	},
	"has a caller that keeps its lock": func(k *cluster) func() {
		ours, theirs := k.newPeer(1)
		return func() { holdLock(k.t, ours[0]); k.writeEndlessly(theirs) }
	},
	"vanishes from ARP": func(k *cluster) func() {
		l := listenEverywhere(k.t, k.peers)
		var addrs []netip.Addr
		var ours []*xdpudt.Conn
		for range 20 + k.rand.IntN(20) {
			k.lastAddr = k.lastAddr.Next()
			check(k.t, k.lab.B.AddAddress(netip.PrefixFrom(k.lastAddr, 32)))
			conns, _ := k.connect(netip.AddrPortFrom(k.lastAddr, 9000).String(), l, 8)
			addrs, ours = append(addrs, k.lastAddr), append(ours, conns...)
		}
		return func() {
			configure(k.t, k.lab.B, "for a in $(echo '%s' | tr -d '[]'); do ip address del $a/32 dev %s; done", fmt.Sprint(addrs), k.lab.B.Dev)
			configure(k.t, k.lab.A, "ip neighbour flush dev %s", k.lab.A.Dev)
			k.writeEndlessly(ours)
			for _, addr := range slices.Repeat(addrs, 8) {
				go func() { _, _ = k.node.Dial(k.ctx, netip.AddrPortFrom(addr, 9000).String()) }()
			}
		}
	},
	"lets messages expire": func(k *cluster) func() {
		ours, theirs := k.newPeer(4 + k.rand.IntN(30))
		return func() {
			discard(ours)
			for _, c := range theirs {
				c.SetMaxRate(20e6)
				ttl := time.Duration(20+k.rand.IntN(100)) * time.Millisecond
				go func() { _ = c.WriteMessage(noise, xdpudt.MessageOptions{TTL: ttl}) }() // which a stream refuses
			}
		}
	},
}

// worstEcho repeats an exchange with a peer that echoes, until ctx ends.
func worstEcho(ctx context.Context, c net.Conn, request []byte) (worst time.Duration, _ error) {
	_ = c.SetDeadline(time.Now().Add(patience))
	for answer := make([]byte, len(request)); ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
		began := time.Now()
		if _, err := c.Write(request); err != nil {
			return 0, err
		}
		if _, err := io.ReadFull(c, answer); err != nil || !bytes.Equal(answer, request) {
			return 0, fmt.Errorf("a wrong echo: %w", err)
		}
		worst = max(worst, time.Since(began))
	}
	return worst, nil
}

func echoOverTCP(t *testing.T) net.Conn {
	l := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer l.Close()
	c, s := must(net.Dial("tcp", l.Addr().String()))(t), must(l.Accept())(t)
	t.Cleanup(func() { _, _ = c.Close(), s.Close() })
	go func() { _, _ = io.Copy(struct{ io.Writer }{s}, struct{ io.Reader }{s}) }()
	return c
}

func TestAHealthyConnectionIsIsolatedFromFaultyPeers(t *testing.T) {
	testenv.NeedXDP(t)
	for i := range sized(1, *isolationSeeds, 40) {
		seed := *isolationSeed + i
		t.Run(fmt.Sprint(seed), func(t *testing.T) { checkIsolation(t, seed) })
	}
}

func checkIsolation(t *testing.T, seed uint64) {
	r, lab := rand.New(rand.NewPCG(seed, 1)), testenv.Pair(t, netlab.Options{})
	node, peers := on(lab.A, paths[seed%2]), on(lab.B, xdpudt.PathUDP)
	node.cfg.MemoryBytes = 128 << 20
	node.cfg.Messages = seed/2%2 == 0
	peers.cfg.Messages = node.cfg.Messages
	ctx, stop := context.WithCancel(within(t, patience))
	defer stop()
	k := &cluster{t: t, lab: lab, rand: r, node: node.open(t), peers: peers, ctx: ctx, lastAddr: lab.B.IPv4.Next()}

	healthy, echo := k.newPeer(1)
	go func() { _, _ = echo[0].WriteTo(echo[0]) }()
	var chosen []string
	var triggers []func()
	for _, name := range slices.Sorted(maps.Keys(faults)) {
		if r.IntN(3) > 0 {
			chosen, triggers = append(chosen, name), append(triggers, faults[name](k))
		}
	}

	request := noise[:[...]int{64, 4 << 10, 64 << 10}[r.IntN(3)]]
	var worst [2]time.Duration
	var errs [2]error
	var exchanges sync.WaitGroup
	for i, c := range [...]net.Conn{healthy[0], echoOverTCP(t)} {
		exchanges.Go(func() { worst[i], errs[i] = worstEcho(ctx, c, request) })
	}
	for _, i := range r.Perm(len(triggers)) {
		triggers[i]()
	}
	time.Sleep(isolationBound) // an exchange that is held up by then is still waited for
	stop()
	exchanges.Wait()
	t.Logf("%d bytes on %s beside peers of which one %q: %v at worst, and %v on TCP", len(request), paths[seed%2], chosen, worst[0], worst[1])
	bound := isolationBound + isolationFactor*worst[1]
	if testing.Short() { // as under the race detector, which slows us down and not the kernel
		bound *= isolationFactor
	}
	if errs != [2]error{} || worst[0] > bound {
		t.Errorf("the healthy connection was held up; errors: %v", errs)
	}
}

package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// rendezvousTimeout stands in for a deadline that the context lacks. It is libudt's.
const rendezvousTimeout = 30 * time.Second

// Dial connects to addr from an endpoint of its own.
func Dial(ctx context.Context, addr string, cfg *Config) (*Conn, error) {
	peers, err := resolvePeer(ctx, cfg.Network, addr)
	if err != nil {
		return nil, OpError("dial", nil, nil, err)
	}
	local := ":0"
	if peers[len(peers)-1].Addr().Is4() {
		local = "0.0.0.0:0" // which is quicker to open and to send on than a socket for both versions
	}
	e, err := Open(ctx, cmp.Or(cfg.LocalAddr, local), cfg)
	if err != nil {
		return nil, OpError("dial", nil, nil, err)
	}
	defer e.disown()
	return e.dialAny(ctx, peers)
}

// Dial connects to addr from the endpoint's port.
func (e *Endpoint) Dial(ctx context.Context, addr string) (*Conn, error) {
	peers, err := resolvePeer(ctx, e.cfg.Network, addr)
	if err != nil {
		return nil, OpError("dial", nil, nil, err)
	}
	return e.dialAny(ctx, peers)
}

func (e *Endpoint) dialAny(ctx context.Context, peers []netip.AddrPort) (*Conn, error) {
	timeout, began := e.cfg.DialTimeout, time.Now()
	if deadline, ok := ctx.Deadline(); ok {
		timeout = min(timeout, deadline.Sub(began))
	}
	var first error
	for i, peer := range peers {
		c, err := e.connect(ctx, peer, (timeout-time.Since(began))/time.Duration(len(peers)-i), false)
		if err == nil {
			return c, nil
		}
		first = cmp.Or(first, OpError("dial", nil, net.UDPAddrFromAddrPort(peer), err))
	}
	return nil, first
}

// Rendezvous connects to a peer that calls Rendezvous with our address.
func (e *Endpoint) Rendezvous(ctx context.Context, addr string) (*Conn, error) {
	peers, err := resolvePeer(ctx, e.cfg.Network, addr)
	if err != nil {
		return nil, OpError("rendezvous", nil, nil, err)
	}
	timeout := rendezvousTimeout
	if deadline, ok := ctx.Deadline(); ok {
		timeout = time.Until(deadline)
	}
	c, err := e.connect(ctx, peers[0], timeout, true)
	return c, OpError("rendezvous", nil, net.UDPAddrFromAddrPort(peers[0]), err)
}

// dial is a handshake in progress. Its caller repeats the packets, and the
// control goroutine takes the answers.
type dial struct {
	endpoint *Endpoint
	id       wire.SocketID
	peer     netip.AddrPort
	route    route
	// portClosed is set by ICMP, and cleared by any answer. closedNews tells of the first.
	portClosed atomic.Bool
	closedNews chan struct{}

	mu     sync.Mutex // taken before the endpoint's
	dialer *engine.Dialer
	ended  chan struct{}
	conn   *Conn // or err, once ended
	err    error
}

func (e *Endpoint) connect(ctx context.Context, peer netip.AddrPort, timeout time.Duration, rendezvous bool) (*Conn, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	d, err := e.startDial(peer, rendezvous)
	if err != nil {
		return nil, err
	}
	if !rendezvous { // whose peer may well open its port after we do
		defer e.socket.WatchClosed(peer, d.onPortClosed)()
	}
	defer func() {
		// A Capture that panics comes this way too, and its caller may recover.
		d.cancel(net.ErrClosed)
		if d.err != nil {
			d.route.release()
			process.conns.remove(d.id)
			e.cfg.Memory.dismiss()
			e.release()
		}
	}()
	began := mono.Now()
	timer := time.NewTimer(min(d.transmit(began)-began, timeout)) // so even a stalled dial has asked once
	defer timer.Stop()
	for {
		select {
		case <-d.ended:
			return d.conn, d.err
		case <-d.closedNews:
			d.cancel(alias{ErrPortClosed, engine.ErrRefused})
		case <-ctx.Done():
			d.cancel(d.unanswered(ctx.Err()))
		case <-timer.C:
			if now := mono.Now(); now-began < timeout {
				timer.Reset(min(d.transmit(now)-now, timeout-(now-began)))
			} else if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < time.Millisecond {
				d.cancel(d.unanswered(context.DeadlineExceeded))
			} else {
				d.cancel(d.unanswered(nil))
			}
		}
	}
}

// onPortClosed believes a report that quotes our random socket ID.
func (d *dial) onPortClosed(quote []byte) {
	head, body, _ := wire.Parse(quote)
	if h, ok := wire.ParseHandshake(head, body); !ok || h.ID != d.id {
		return
	}
	d.portClosed.Store(true)
	if d.endpoint.cfg.DialFailsFast {
		select {
		case d.closedNews <- struct{}{}:
		default:
		}
	}
}

// unanswered returns the error of a dial that its context ended, or with nil its timeout.
func (d *dial) unanswered(cause error) error {
	err := engine.ErrUnreachable
	if d.portClosed.Load() {
		err = alias{ErrPortClosed, engine.ErrUnreachable}
	}
	switch {
	case cause == nil:
		return timeoutError{err}
	case errors.Is(cause, context.DeadlineExceeded):
		return timeoutError{fmt.Errorf("%w: %w", cause, err)}
	case errors.Is(err, ErrPortClosed):
		return fmt.Errorf("%w: %w", cause, ErrPortClosed)
	default:
		return cause
	}
}

func (e *Endpoint) startDial(peer netip.AddrPort, rendezvous bool) (*dial, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.err != nil {
		return nil, e.err
	}
	if rendezvous && e.rendezvous[bare(peer)] != nil {
		return nil, errors.New("a rendezvous with this peer is under way already")
	}
	r, err := e.routeTo(e.local.Addr(), peer, !e.cfg.Fallback)
	if err != nil {
		return nil, err
	}
	if why, ok := e.admit(); !ok {
		r.release()
		if why == wire.ReasonTooManyConns {
			return nil, fmt.Errorf("the endpoint has its limit of %d connections (close some, or raise Config.MaxConns)", e.cfg.MaxConns)
		}
		return nil, errors.New("the endpoint has no memory for another connection (close some, or raise Config.MemoryBytes)")
	}
	proposal := e.propose(&r)
	d := &dial{
		endpoint: e, id: proposal.ID, peer: bare(peer), route: r,
		dialer: engine.NewDialer(proposal, rendezvous), ended: make(chan struct{}), closedNews: make(chan struct{}, 1),
	}
	e.dials[d.id] = d
	if rendezvous {
		e.rendezvous[d.peer] = d
	} else {
		d.dialer.UseAddressToken(process.peers.token(e.destinationOf(&r)))
	}
	return d, nil
}

// transmit sends what is due, and returns when to call it again.
func (d *dial) transmit(now time.Duration) time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.send(now)
	return d.dialer.NextWake()
}

func (d *dial) send(now time.Duration) {
	if packet := d.dialer.Transmit(now); packet != nil && d.err == nil {
		err := d.endpoint.sendHandshake(d.route.flow.Local, d.route.flow.Remote, packet)
		if errors.Is(err, syscall.ENETUNREACH) || errors.Is(err, syscall.EACCES) || errors.Is(err, syscall.EINVAL) {
			d.end(nil, err)
		}
	}
}

// receive reports whether the dial has become a connection.
func (d *dial) receive(now time.Duration, packet []byte) (connected bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.conn != nil || d.err != nil {
		return d.conn != nil
	}
	d.portClosed.Store(false)
	d.dialer.Receive(now, packet)
	if session, done, err := d.dialer.Result(); done {
		d.end(&session, err)
	} else {
		d.send(now)
	}
	return d.conn != nil
}

func (d *dial) cancel(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.conn == nil && d.err == nil {
		d.end(nil, err)
	}
}

// end turns the dial into a connection, unless there is an error.
func (d *dial) end(session *engine.Session, err error) {
	e := d.endpoint
	e.mu.Lock()
	defer e.mu.Unlock()
	defer close(d.ended)
	delete(e.dials, d.id)
	if e.rendezvous[d.peer] == d {
		delete(e.rendezvous, d.peer)
	}
	d.err = cmp.Or(err, e.err)
	if d.err != nil {
		return
	}
	response := d.dialer.Response()
	if response != nil {
		_ = e.sendHandshake(d.route.flow.Local, d.route.flow.Remote, response)
	}
	if token := d.dialer.AddressToken(); token.Word != 0 {
		process.peers.keepToken(e.destinationOf(&d.route), token)
	}
	e.totals.Dialed++
	d.conn = e.newConn(d.id, d.route, *session, response)
	d.conn.task.Wake()
}

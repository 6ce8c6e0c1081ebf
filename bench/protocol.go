package bench

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/printable"
)

// Every connection opens with eight bytes that say what it is for.
//
// A control connection goes on with a version byte, and then messages: JSON
// after a 32-bit big-endian length. The server's Error keeps its form in every
// version, so that a mismatch can be explained.
//
//	client: Hello      server: Welcome
//	client connects the streams: streamMagic, the cookie, a 16-bit index
//	server: Ready      client: Ready, and data flows
//	each sender half-closes its streams, and each receiver reads to the end
//	client: Totals     server: Totals
//
// In a search, all from Ready on is repeated after each Trial that the client sends.
// It sends Found for each size, and at last both send one without any.
//
// Either end may send Stop to end the flow early, or Error to give up.
const (
	controlMagic    = "XUDTBNCH"
	streamMagic     = "XUDTDATA"
	magicBytes      = 8
	protocolVersion = 1
	// datagramVersion adds datagrams, searches, and a class for what a server sends.
	datagramVersion = 2

	cookieBytes       = 26
	streamHeaderBytes = magicBytes + cookieBytes + 2

	maxClientMessageBytes = 256 << 10
	maxServerMessageBytes = 64 << 20 // it may hold the server's whole report
)

const (
	// phaseTimeout bounds each step before and after the flow of data.
	phaseTimeout = 10 * time.Second
	// partingTimeout bounds each step once a test has failed or been stopped.
	partingTimeout = 2 * time.Second
)

// message has one field set.
type message struct {
	Hello   *Options `json:"hello,omitempty"`
	Welcome *welcome `json:"welcome,omitempty"`
	Ready   *Link    `json:"ready,omitempty"`
	Stop    bool     `json:"stop,omitempty"`
	Totals  *totals  `json:"totals,omitempty"`
	Trial   *trial   `json:"trial,omitempty"`
	Found   *Search  `json:"found,omitempty"`
	Error   string   `json:"error,omitempty"`
}

type welcome struct {
	Cookie  string `json:"cookie"`
	Test    int    `json:"test"`
	Overlap bool   `json:"overlap"`
	// Rate is the test's part of the server's limit, or zero.
	Rate xdpudt.BitRate `json:"bits_per_second,omitempty"`
}

func writeMessage(w io.Writer, m message) error {
	body, err := json.Marshal(m)
	if err != nil {
		return err
	}
	_, err = w.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...))
	return err
}

func readMessage(r io.Reader, limit uint32) (message, error) {
	var m message
	var head [4]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return m, err
	}
	size := binary.BigEndian.Uint32(head[:])
	if size > limit {
		return m, errors.New("the peer does not speak the protocol of xdpudt bench")
	}
	// Memory is spent as the bytes arrive, not as they are announced.
	body, err := io.ReadAll(io.LimitReader(r, int64(size)))
	if err != nil {
		return m, err
	}
	if err := json.Unmarshal(body, &m); err != nil {
		return message{}, fmt.Errorf("malformed message: %w", err)
	}
	return m, nil
}

func streamHeader(cookie string, index int) []byte {
	return binary.BigEndian.AppendUint16([]byte(streamMagic+cookie), uint16(index))
}

// peerError is a failure that the peer reported, and so need not be told of.
type peerError struct{ peer, text string }

func (e peerError) Error() string { return "the " + e.peer + " says: " + printable.Line(e.text) }

// control is the control connection. It is read all the time, so that a
// peer's failure is noticed in any phase.
type control struct {
	conn channel
	peer string // "client" or "server"
	// in is closed, after err is set, when no more messages will come.
	in     chan message
	err    error
	closed chan struct{}
}

func newControl(conn channel, peer string, limit uint32) *control {
	c := &control{conn: conn, peer: peer, in: make(chan message), closed: make(chan struct{})}
	go func() {
		defer close(c.in)
		c.err = c.readAll(limit)
	}()
	return c
}

func (c *control) readAll(limit uint32) error {
	for {
		m, err := readMessage(c.conn, limit)
		switch {
		case errors.Is(err, io.EOF):
			return fmt.Errorf("the %s closed the control connection", c.peer)
		case err != nil:
			return fmt.Errorf("control connection to the %s: %w", c.peer, err)
		case m.Error != "":
			return peerError{c.peer, m.Error}
		}
		select {
		case c.in <- m:
		case <-c.closed:
			return nil
		}
	}
}

func (c *control) send(m message) error {
	_ = c.conn.SetWriteDeadline(time.Now().Add(phaseTimeout)) // a closed connection fails the write too
	if err := writeMessage(c.conn, m); err != nil {
		return c.explain(fmt.Errorf("control connection to the %s: %w", c.peer, err))
	}
	return nil
}

// expect waits for the next message, which must satisfy ok.
func (c *control) expect(ctx context.Context, what string, ok func(message) bool) (message, error) {
	timeout := time.After(phaseTimeout)
	for {
		select {
		case m, open := <-c.in:
			switch {
			case !open:
				return m, c.err
			case ok(m):
				return m, nil
			case !m.Stop: // a Stop can cross the end of the flow
				return m, fmt.Errorf("the %s sent something other than %s", c.peer, what)
			}
		case <-timeout:
			return message{}, fmt.Errorf("the %s did not send %s within %v (is it xdpudt bench?)", c.peer, what, phaseTimeout)
		case <-ctx.Done():
			return message{}, context.Cause(ctx)
		}
	}
}

// explain prefers the peer's own account of a failure, if one follows shortly.
func (c *control) explain(err error) error {
	select {
	case _, open := <-c.in:
		if _, told := errors.AsType[peerError](c.failure(open)); told {
			return c.err
		}
	case <-time.After(100 * time.Millisecond):
	}
	return err
}

// failure returns err, given what a receive from c.in said.
func (c *control) failure(open bool) error {
	if open {
		return nil
	}
	return c.err
}

// close tells the peer of a failure, if any, and waits briefly for delivery.
func (c *control) close(failure error) {
	timeout := partingTimeout
	if failure == nil && c.peer == roleName(true) {
		timeout = phaseTimeout // the server's totals are still on their way
	}
	if _, told := errors.AsType[peerError](failure); failure != nil && !told {
		_ = c.conn.SetWriteDeadline(time.Now().Add(timeout))
		_ = writeMessage(c.conn, message{Error: failure.Error()}) // the peer may be gone
	}
	close(c.closed)
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if c.conn.Shutdown(ctx) != nil {
		_ = c.conn.Abort()
	}
}

// Package transfer moves one unframed stream over a connection, so that neither
// end takes a failure of the other for success.
package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

const (
	// farewellTimeout bounds the goodbyes after a transfer's outcome is settled.
	farewellTimeout = 2 * time.Second
	// signalDelay is ample for a signal to become the end of a context.
	signalDelay = 20 * time.Millisecond
)

// Peer is a connection and the stream on it, which is either the same thing or
// an encrypted layer.
type Peer struct {
	Conn   *xdpudt.Conn
	Stream interface {
		io.Reader
		io.ReaderFrom
		io.WriterTo
		CloseWrite() error
	}
}

func (p Peer) encrypted() bool { return p.Stream != p.Conn }

// Send copies src to the peer, and returns nil once every byte is acknowledged.
// On an error it aborts the connection.
//
// An acknowledgement says only that the bytes arrived. Receive closes after it
// has stored them, and aborts if it cannot, so Send waits up to patience for
// either. unconfirmed is true if the peer could have given one and did not.
func Send(ctx context.Context, peer Peer, src io.Reader, patience time.Duration) (unconfirmed bool, err error) {
	conn := peer.Conn
	defer abortOnError(conn, &err)
	// Reading also notices a dead peer while src has nothing to give.
	verdict := start(func() error { return awaitEOF(peer) })
	sent := start(func() error { return deliver(ctx, peer, src) })
	for sent != nil {
		select {
		case err = <-sent:
			sent = nil
			if errors.Is(err, xdpudt.ErrReset) && verdict != nil {
				err = cmp.Or(<-verdict, err) // the peer may have said why
			}
		case err = <-verdict:
			verdict = nil
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
		if err != nil {
			return false, err
		}
	}
	if verdict != nil && conn.Stats().Extended {
		select {
		case err = <-verdict:
		case <-ctx.Done():
			err = context.Cause(ctx)
		case <-time.After(patience):
			unconfirmed = true
		}
	}
	if err == nil {
		leave(conn)
	}
	return unconfirmed, err
}

func deliver(ctx context.Context, peer Peer, src io.Reader) error {
	if _, err := peer.Stream.ReadFrom(src); err != nil {
		return err
	}
	// The signal that stops us often ends the program that feeds src too, and
	// that must not pass for the end of the data.
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(signalDelay):
	}
	// A peer that has left needs no end mark; Flush says if it got everything.
	if err := peer.Stream.CloseWrite(); err != nil && !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, xdpudt.ErrPeerClosed) {
		return err
	}
	return peer.Conn.Flush(ctx)
}

func awaitEOF(peer Peer) error {
	said := make([]byte, len(secure.Refusal))
	switch n, err := peer.Stream.Read(said); {
	case string(said[:n]) == secure.Refusal:
		return secure.ErrKeyNeeded
	case n > 0:
		return fmt.Errorf("%s is sending too: one end has to receive", peer.Conn.RemoteAddr())
	case errors.Is(err, io.EOF):
		return nil
	default:
		return err
	}
}

// Receive copies the peer's stream to dst. After an orderly end it calls
// commit, and only then closes. On an error it aborts the connection.
func Receive(ctx context.Context, peer Peer, dst io.Writer, commit func() error) (err error) {
	conn := peer.Conn
	defer abortOnError(conn, &err)
	select {
	case err = <-start(func() error { _, err := peer.Stream.WriteTo(dst); return err }):
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	if errors.Is(err, xdpudt.ErrReset) && conn.Stats().BytesReceived == 0 {
		// A listener with a key cannot tell us, since we would store its words.
		return fmt.Errorf("%w (before any data: if the sender has --key, give it here too)", err)
	}
	if err == nil {
		err = commit()
	}
	if err == nil && peer.encrypted() {
		_ = peer.Stream.CloseWrite() // the word that the data is stored, which the sender may not have waited for
	}
	if err == nil {
		leave(conn)
	}
	return err
}

// start runs f in the background, since a read or write of a file cannot be
// interrupted.
func start(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}

func abortOnError(conn *xdpudt.Conn, err *error) {
	if *err != nil {
		_ = conn.Abort()
	}
}

func leave(conn *xdpudt.Conn) {
	ctx, cancel := context.WithTimeout(context.Background(), farewellTimeout)
	defer cancel()
	_ = conn.Shutdown(ctx) // nothing is left to deliver
}

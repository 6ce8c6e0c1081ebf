package secure

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/xdpudt/xdpudt"
)

// handshakeTimeout is under the 10 s that bench allows, so that our error comes first.
const handshakeTimeout = 8 * time.Second

// The causes of a failed handshake.
var (
	ErrWrongKey = errors.New("the peer has a different key: give both ends the same file with --key")
	ErrNoKey    = errors.New("the peer does not use a key: give it the same file with --key")
	// ErrKeyNeeded is for an end without a key that has read Refusal.
	ErrKeyNeeded = errors.New("the peer requires a key: give this end the same file with --key")
)

// Refusal is the answer to a peer that speaks in clear text. It has the form of
// an error in bench's protocol, which clients of every release print.
var Refusal = func() string {
	const body = `{"error":"a key is required: give the client the same file with --key"}`
	return string(binary.BigEndian.AppendUint32(nil, uint32(len(body)))) + body
}()

// Identity is our key and the one key that a peer may have.
type Identity struct{ config *tls.Config }

// Shared returns the identity of both ends, where they hold the same key.
func Shared(key Key) (*Identity, error) { return Pin(key, key.Public()) }

// Pin returns the identity of an end that holds own and accepts only peer.
func Pin(own Key, peer ed25519.PublicKey) (*Identity, error) {
	blank := new(x509.Certificate) // TLS takes a key only inside a certificate
	der, err := x509.CreateCertificate(rand.Reader, blank, blank, own.Public(), own.private)
	if err != nil {
		return nil, err
	}
	return &Identity{&tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: own.private}},
		// These two leave out the chain of authorities. TLS still has each end
		// prove that it holds the key that it shows.
		InsecureSkipVerify: true,
		ClientAuth:         tls.RequireAnyClientCert,
		VerifyConnection: func(s tls.ConnectionState) error {
			if len(s.PeerCertificates) != 1 || !peer.Equal(s.PeerCertificates[0].PublicKey) {
				return ErrWrongKey
			}
			return nil
		},
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}}, nil
}

// Client secures a connection that this end dialled. On an error it aborts it.
func (id *Identity) Client(ctx context.Context, raw *xdpudt.Conn) (*Conn, error) {
	return id.handshake(ctx, raw, tls.Client)
}

// Server secures a connection that this end accepted. On an error it aborts it.
func (id *Identity) Server(ctx context.Context, raw *xdpudt.Conn) (*Conn, error) {
	return id.handshake(ctx, raw, tls.Server)
}

func (id *Identity) handshake(ctx context.Context, raw *xdpudt.Conn, role func(net.Conn, *tls.Config) *tls.Conn) (*Conn, error) {
	limited, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	cancelAbort := context.AfterFunc(limited, func() { _ = raw.Abort() })
	c := &Conn{Conn: raw, Raw: raw, records: &records{Conn: raw}}
	c.tls = role(c.records, id.config)
	err := c.tls.Handshake()
	if err == nil && cancelAbort() {
		return c, nil
	}
	// An empty stream is clear text too, and its sender waits for our answer.
	if c.records.clear || !c.records.heard && errors.Is(err, errCut) {
		_, _ = raw.Write([]byte(Refusal)) // a courtesy
		err = ErrNoKey
	}
	_ = raw.Flush(limited) // so that the refusal or the alert arrives before the reset
	_ = raw.Abort()
	alert, _ := errors.AsType[*net.OpError](err)
	switch {
	case errors.Is(err, ErrWrongKey) || errors.Is(err, ErrNoKey):
	case alert != nil && alert.Op == "remote error":
		err = ErrWrongKey
	case ctx.Err() != nil:
		err = context.Cause(ctx)
	case !c.records.heard && limited.Err() != nil:
		err = fmt.Errorf("no TLS handshake within %v, so probably %w", handshakeTimeout, ErrNoKey)
	case !c.records.heard && errors.Is(err, xdpudt.ErrReset):
		err = fmt.Errorf("the connection was ended before TLS began, so probably %w", ErrNoKey)
	default:
		err = fmt.Errorf("TLS handshake: %w", cmp.Or(limited.Err(), err))
	}
	return nil, err
}

//go:build linux

package main

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/quic-go/quic-go"
	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt"
)

type transport string

const (
	overXDP    transport = "xdp"
	overUDP    transport = "udp"
	overTCP    transport = "tcp"
	overQUIC   transport = "quic"
	overRaw    transport = "raw"
	overGSO    transport = "gso"
	overLibudt transport = "libudt" // a program of its own
	overIperf  transport = "iperf3" // likewise
)

// stream is one end of a connection.
type stream struct {
	io.ReadWriter
	// packets returns how many were sent, and how many of those were repeats.
	// It is nil where nothing is repeated.
	packets func() (sent, resent int64, err error)
}

// connect calls ready once a client may dial.
func (o order) connect() (stream, error) {
	if o.dials() {
		ready()
	}
	switch o.Transport {
	case overXDP, overUDP, overTCP:
		return o.connectOne()
	case overQUIC:
		return o.connectQUIC()
	case overRaw:
		return o.connectRaw()
	case overGSO:
		return o.connectGSO()
	default:
		return stream{}, fmt.Errorf("no worker speaks %q", o.Transport)
	}
}

// connectOne makes one connection of a network.
func (o order) connectOne() (s stream, err error) {
	n, err := o.network()
	if err != nil {
		return s, err
	}
	var conn net.Conn
	if o.dials() {
		conn, err = n.dial(context.Background(), o.Remote.String())
	} else {
		conn, err = accept(n.listen())
	}
	if err != nil {
		return s, err
	}
	return stream{conn, packetCounter(conn)}, o.checkPath(conn)
}

func accept(l net.Listener, err error) (net.Conn, error) {
	if err != nil {
		return nil, err
	}
	ready()
	return l.Accept()
}

func packetCounter(conn net.Conn) func() (sent, resent int64, err error) {
	switch conn := conn.(type) {
	case *xdpudt.Conn:
		return func() (sent, resent int64, err error) {
			stats := conn.Stats()
			return int64(stats.PacketsSent), int64(stats.PacketsResent), nil
		}
	case *net.TCPConn:
		return func() (sent, resent int64, err error) {
			raw, err := conn.SyscallConn()
			if err != nil {
				return 0, 0, err
			}
			err = control(raw, func(fd int) error {
				info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
				if err == nil {
					sent, resent = int64(info.Data_segs_out), int64(info.Total_retrans)
				}
				return err
			})
			return sent, resent, err
		}
	default:
		return nil
	}
}

func control(raw syscall.RawConn, f func(fd int) error) error {
	var inner error
	err := raw.Control(func(fd uintptr) { inner = f(int(fd)) })
	return errors.Join(err, inner)
}

func (o order) connectQUIC() (stream, error) {
	ctx := context.Background()
	cfg := &quic.Config{
		InitialStreamReceiveWindow: windowBytes, MaxStreamReceiveWindow: windowBytes,
		InitialConnectionReceiveWindow: windowBytes, MaxConnectionReceiveWindow: windowBytes,
		InitialPacketSize: 1452, // its largest, which saves it the search
		MaxIdleTimeout:    time.Hour,
	}
	secrets, err := selfSigned()
	if err != nil {
		return stream{}, err
	}
	if !o.dials() {
		l, err := quic.ListenAddr(o.Local.String(), secrets, cfg)
		if err != nil {
			return stream{}, err
		}
		ready()
		conn, err := l.Accept(ctx)
		if err != nil {
			return stream{}, err
		}
		s, err := conn.AcceptStream(ctx)
		return stream{ReadWriter: s}, err
	}
	conn, err := quic.DialAddr(ctx, o.Remote.String(), secrets, cfg)
	if err != nil {
		return stream{}, err
	}
	s, err := conn.OpenStream()
	return stream{s, func() (sent, resent int64, err error) {
		stats := conn.ConnectionStats()
		return int64(stats.PacketsSent), int64(stats.PacketsLost), nil
	}}, err
}

// selfSigned authenticates nobody. The ends meet only in a private namespace,
// and send nothing secret.
func selfSigned() (*tls.Config, error) {
	const name = "compare"
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().Add(24 * time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}},
		NextProtos:   []string{name}, InsecureSkipVerify: true,
	}, err
}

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
	"github.com/xdpudt/xdpudt/cc"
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
	case overXDP, overUDP:
		return o.connectXdpudt()
	case overTCP:
		return o.connectTCP()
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

func accept(l net.Listener, err error) (net.Conn, error) {
	if err != nil {
		return nil, err
	}
	ready()
	return l.Accept()
}

func (o order) connectXdpudt() (s stream, err error) {
	cfg := &xdpudt.Config{MaxRate: o.MaxRate, Tuning: xdpudt.Tuning{Spin: o.Spin, BusyPoll: o.BusyPoll}}
	if o.Transport == overXDP {
		cfg.Interface, cfg.XDPMode = o.Dev, xdpudt.XDPCopy
	}
	if o.Controller != "" {
		if cfg.Controller, err = cc.Parse(o.Controller); err != nil {
			return s, err
		}
	}
	var opened net.Conn
	if o.dials() {
		opened, err = xdpudt.Dial(context.Background(), o.Remote.String(), cfg)
	} else {
		opened, err = accept(xdpudt.Listen(o.Local.String(), cfg))
	}
	if err != nil {
		return s, err
	}
	conn := opened.(*xdpudt.Conn)
	if stats := conn.Stats(); string(stats.Path) != string(o.Transport) {
		return s, fmt.Errorf("the connection went over %s: %s", stats.Path, stats.FallbackReason)
	}
	return stream{conn, func() (sent, resent int64, err error) {
		stats := conn.Stats()
		return int64(stats.PacketsSent), int64(stats.PacketsResent), nil
	}}, nil
}

func (o order) connectTCP() (stream, error) {
	if !o.dials() {
		conn, err := accept(net.Listen("tcp", o.Local.String()))
		return stream{ReadWriter: conn}, err
	}
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		if o.Controller == "" {
			return nil
		}
		return control(raw, func(fd int) error {
			return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, o.Controller)
		})
	}}
	conn, err := dialer.Dial("tcp", o.Remote.String())
	if err != nil {
		return stream{}, err
	}
	raw, err := conn.(*net.TCPConn).SyscallConn()
	return stream{conn, func() (sent, resent int64, err error) {
		err = control(raw, func(fd int) error {
			info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
			if err == nil {
				sent, resent = int64(info.Data_segs_out), int64(info.Total_retrans)
			}
			return err
		})
		return sent, resent, err
	}}, err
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

package main

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"time"

	"github.com/hashicorp/raft"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"

	"github.com/xdpudt/xdpudt"
)

// linkConfig selects AF_XDP on the interface, or kernel UDP if that is empty.
func linkConfig(iface string) *xdpudt.Config {
	return &xdpudt.Config{
		Interface: iface,
		Fallback:  true,
		// No kernel closes a killed process's connections. Until it is back to
		// reset them, this bounds how long its peers wait in vain.
		PeerTimeout: 2 * time.Second,
		// Another node may serve, so a closed port is not worth waiting for.
		DialFailsFast: true,
	}
}

// dialer connects to a host:port.
type dialer func(ctx context.Context, addr string) (net.Conn, error)

// dialerOf keeps a nil *Conn from becoming a net.Conn that is not nil.
func dialerOf(from *xdpudt.Endpoint) dialer {
	return func(ctx context.Context, addr string) (net.Conn, error) {
		conn, err := from.Dial(ctx, addr)
		if err != nil {
			return nil, err
		}
		return conn, nil
	}
}

// dialTCP is for the store that xdpudt is compared with.
func dialTCP(ctx context.Context, addr string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", addr)
}

// streamLayer carries raft's RPCs.
type streamLayer struct {
	net.Listener
	dial dialer
}

// listen returns a layer that dials from the port that it listens on, or with a nil link TCP's.
func listen(addr netip.AddrPort, link *xdpudt.Config) (streamLayer, error) {
	if link == nil {
		l, err := net.Listen("tcp", addr.String())
		return streamLayer{l, dialTCP}, err
	}
	l, err := xdpudt.Listen(addr.String(), link)
	if err != nil {
		return streamLayer{}, err
	}
	return streamLayer{l, dialerOf(l.Endpoint())}, nil
}

// Dial implements raft.StreamLayer.
func (s streamLayer) Dial(addr raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return s.dial(ctx, string(addr))
}

// dialGRPC returns a gRPC channel that runs TLS over what dial makes.
func dialGRPC(dial dialer, addr string, identity *tls.Config) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///"+addr,
		grpc.WithContextDialer(dial),
		grpc.WithTransportCredentials(credentials.NewTLS(identity)),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 2, MaxDelay: time.Second},
			MinConnectTimeout: 5 * time.Second,
		}))
}

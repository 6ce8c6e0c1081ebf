package main

import (
	"context"
	"crypto/tls"
	"net"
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
		// No kernel closes a killed process's connections. Its peers learn
		// of it by silence, so this bounds how long they wait in vain.
		PeerTimeout: 2 * time.Second,
	}
}

// streamLayer carries raft's RPCs. It dials from the port that it listens on.
type streamLayer struct{ *xdpudt.Listener }

// Dial implements raft.StreamLayer.
func (s streamLayer) Dial(addr raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return dial(ctx, s.Endpoint(), string(addr))
}

// dialGRPC returns a gRPC channel that runs TLS over xdpudt.
func dialGRPC(from *xdpudt.Endpoint, addr string, identity *tls.Config) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///"+addr,
		grpc.WithContextDialer(func(ctx context.Context, addr string) (net.Conn, error) { return dial(ctx, from, addr) }),
		grpc.WithTransportCredentials(credentials.NewTLS(identity)),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 2, MaxDelay: time.Second},
			MinConnectTimeout: 5 * time.Second,
		}))
}

// dial keeps a nil *Conn from becoming a net.Conn that is not nil.
func dial(ctx context.Context, from *xdpudt.Endpoint, addr string) (net.Conn, error) {
	conn, err := from.Dial(ctx, addr)
	if err != nil {
		return nil, err
	}
	return conn, nil
}

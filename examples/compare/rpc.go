//go:build linux

package main

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"time"

	"github.com/hashicorp/raft"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// callersPerChannel share each of gRPC's connections.
const callersPerChannel = 8

func (o order) call(n network) (report, error) {
	var operations []operation
	for range o.Conns / callersPerChannel {
		channel, err := grpc.NewClient("passthrough:///"+o.Remote.String(),
			grpc.WithContextDialer(n.dial), grpc.WithTransportCredentials(insecure.NewCredentials()))
		if err != nil {
			return report{}, err
		}
		get := func() error {
			return channel.Invoke(context.Background(), "/compare.Store/Get", wrapperspb.Int64(o.AnswerBytes), new(wrapperspb.BytesValue))
		}
		operations = append(operations, slices.Repeat([]operation{get}, callersPerChannel)...)
	}
	return repeat(operations, o.Duration, 0), nil
}

func (o order) serveGRPC(l net.Listener) error {
	object := randomBytes(int(o.AnswerBytes))
	server := grpc.NewServer()
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "compare.Store", Methods: []grpc.MethodDesc{{
		MethodName: "Get",
		Handler: func(_ any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
			var length wrapperspb.Int64Value
			err := decode(&length)
			return wrapperspb.Bytes(object[:length.GetValue()]), err
		},
	}}}, nil)
	return server.Serve(l)
}

// streamLayer carries raft's RPCs.
type streamLayer struct {
	net.Listener
	network
}

// Dial implements raft.StreamLayer.
func (s streamLayer) Dial(addr raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return s.dial(ctx, string(addr))
}

// startRaft keeps the log in memory, so that the network sets the pace.
func startRaft(n network, l net.Listener) (*raft.Raft, error) {
	cfg := raft.DefaultConfig()
	cfg.LocalID, cfg.LogOutput = raft.ServerID(l.Addr().String()), io.Discard
	cfg.HeartbeatTimeout, cfg.ElectionTimeout, cfg.LeaderLeaseTimeout = 500*time.Millisecond, 500*time.Millisecond, 500*time.Millisecond
	store, transport := raft.NewInmemStore(), raft.NewNetworkTransport(streamLayer{l, n}, 3, 10*time.Second, io.Discard)
	return raft.NewRaft(cfg, discarder{}, store, store, raft.NewDiscardSnapshotStore(), transport)
}

// lead commits entries from Conns clients, in a cluster of this node and the Remote.
func (o order) lead(n network) (report, error) {
	l, err := n.listen()
	if err != nil {
		return report{}, err
	}
	node, err := startRaft(n, l)
	if err != nil {
		return report{}, err
	}
	self := l.Addr().String()
	first := raft.Configuration{Servers: []raft.Server{{ID: raft.ServerID(self), Address: raft.ServerAddress(self)}}}
	if err := node.BootstrapCluster(first).Error(); err != nil {
		return report{}, err
	}
	<-node.LeaderCh()
	other := o.Remote.String()
	if err := node.AddVoter(raft.ServerID(other), raft.ServerAddress(other), 0, 0).Error(); err != nil {
		return report{}, err
	}
	entry := randomBytes(int(o.AnswerBytes))
	commit := func() error { return node.Apply(entry, 0).Error() }
	return repeat(slices.Repeat([]operation{commit}, o.Conns), o.Duration, 0), nil
}

// discarder is a state machine with no state. A run ends before the first snapshot.
type discarder struct{}

func (discarder) Apply(*raft.Log) any                 { return nil }
func (discarder) Snapshot() (raft.FSMSnapshot, error) { return nil, errors.ErrUnsupported }
func (discarder) Restore(io.ReadCloser) error         { return errors.ErrUnsupported }

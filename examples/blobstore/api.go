package main

import (
	"context"
	"encoding/json"
	"os"

	"github.com/hashicorp/raft"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/xdpudt/xdpudt"
)

// service is what protoc would generate. Its messages are protobuf's
// well-known types, so there is nothing to generate.
var service = grpc.ServiceDesc{
	ServiceName: "blobstore.Blobs",
	HandlerType: (*any)(nil),
	Methods:     []grpc.MethodDesc{method("Put", (*node).put), method("Get", (*node).get), method("Status", (*node).status)},
}

func method[In, Out any](name string, handle func(*node, *In) (*Out, error)) grpc.MethodDesc {
	return grpc.MethodDesc{
		MethodName: name,
		Handler: func(n any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
			in := new(In)
			if err := decode(in); err != nil {
				return nil, err
			}
			return handle(n.(*node), in)
		},
	}
}

// put returns a blob's key once a majority has the blob on disk.
func (n *node) put(blob *wrapperspb.BytesValue) (*wrapperspb.StringValue, error) {
	if err := n.raft.Apply(blob.Value, raftTimeout).Error(); err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	return wrapperspb.String(keyOf(blob.Value)), nil
}

// get is answered by any node that has the blob. Only a leader that has
// applied its whole log can say that there is none.
func (n *node) get(key *wrapperspb.StringValue) (*wrapperspb.BytesValue, error) {
	if blob, ok := n.store.get(key.Value); ok {
		return wrapperspb.Bytes(blob), nil
	}
	if err := n.raft.Barrier(raftTimeout).Error(); err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	if blob, ok := n.store.get(key.Value); ok {
		return wrapperspb.Bytes(blob), nil
	}
	return nil, status.Errorf(codes.NotFound, "no blob has the key %q", key.Value)
}

// nodeStatus is the answer to Status, as JSON.
type nodeStatus struct {
	PID    int
	Leader bool
	Blobs  int
	// FirstIndex and LastIndex bound the entries that the log still holds.
	FirstIndex, LastIndex uint64
	// SnapshotsInstalled came from a leader, since this process started.
	SnapshotsInstalled int
	Link               xdpudt.EndpointStats // of raft's port
}

func (n *node) status(*emptypb.Empty) (*wrapperspb.BytesValue, error) {
	first, err := n.log.FirstIndex()
	if err != nil {
		return nil, err
	}
	blobs, restores := n.store.counts()
	st := nodeStatus{
		PID: os.Getpid(), Leader: n.raft.State() == raft.Leader, Blobs: blobs, FirstIndex: first, LastIndex: n.raft.LastIndex(),
		SnapshotsInstalled: restores - n.ownRestores,
	}
	if l, ok := n.peers.Listener.(*xdpudt.Listener); ok {
		st.Link = l.Endpoint().Stats()
	}
	text, err := json.Marshal(st)
	return wrapperspb.Bytes(text), err
}

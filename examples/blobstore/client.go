package main

import (
	"context"
	"encoding/json"
	"fmt"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const (
	// callTimeout is how long one node may take before the next is tried.
	callTimeout = 2 * time.Second
	retryPause  = 50 * time.Millisecond
)

// client talks to the store. It is safe for concurrent use.
type client struct {
	nodes  []*grpc.ClientConn
	leader atomic.Int32 // a guess
}

func (c *client) put(ctx context.Context, blob []byte) (string, error) {
	var key wrapperspb.StringValue
	err := c.callLeader(ctx, "Put", wrapperspb.Bytes(blob), &key)
	return key.Value, err
}

func (c *client) get(ctx context.Context, key string) ([]byte, error) {
	var blob wrapperspb.BytesValue
	err := c.callLeader(ctx, "Get", wrapperspb.String(key), &blob)
	return blob.Value, err
}

// getFrom reads one node's own copy.
func (c *client) getFrom(ctx context.Context, node int, key string) ([]byte, error) {
	var blob wrapperspb.BytesValue
	err := c.call(ctx, node, "Get", wrapperspb.String(key), &blob)
	return blob.Value, err
}

func (c *client) status(ctx context.Context, node int) (st nodeStatus, err error) {
	var text wrapperspb.BytesValue
	if err = c.call(ctx, node, "Status", &emptypb.Empty{}, &text); err == nil {
		err = json.Unmarshal(text.Value, &st)
	}
	return st, err
}

func (c *client) call(ctx context.Context, node int, method string, in, out proto.Message) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return c.nodes[node].Invoke(ctx, "/"+service.ServiceName+"/"+method, in, out)
}

// callLeader goes round the nodes until one gives an answer.
func (c *client) callLeader(ctx context.Context, method string, in, out proto.Message) error {
	return retry(ctx, func() (bool, error) {
		node := c.leader.Load()
		err := c.call(ctx, int(node), method, in, out)
		if transient(err) {
			c.leader.CompareAndSwap(node, (node+1)%int32(len(c.nodes)))
		}
		return transient(err), err
	})
}

func transient(err error) bool {
	return status.Code(err) == codes.Unavailable || status.Code(err) == codes.DeadlineExceeded
}

// retry calls try for as long as it asks for that, or until ctx ends.
func retry(ctx context.Context, try func() (again bool, err error)) error {
	for {
		again, err := try()
		if !again {
			return err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w; the last try: %w", ctx.Err(), err)
		case <-time.After(retryPause):
		}
	}
}

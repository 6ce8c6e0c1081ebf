package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt"
)

const (
	writers   = 4
	blobBytes = 32 << 10
	// writePause bounds the load, since the nodes keep every blob in memory.
	writePause = 40 * time.Millisecond
	// putsPerStep are acknowledged before a fault, and again after it.
	putsPerStep = 50
)

// fault is a way to lose a node, and to get it back.
type fault struct {
	name          string
	cause, repair func(node int) error
}

func (c *cluster) crash() fault {
	return fault{"killed with SIGKILL", func(node int) error { c.kill(node); return nil }, c.start}
}

// drill loses the leader under load, brings it back, and checks every
// acknowledged blob on every node. It returns the node that was lost.
func (c *cluster) drill(ctx context.Context, f fault, out io.Writer) (victim int, err error) {
	load := c.startLoad(ctx)
	defer load.stop()
	if err := load.awaitMore(ctx); err != nil {
		return 0, err
	}
	victim, before, err := c.findLeader(ctx)
	if err != nil {
		return 0, err
	}
	fmt.Fprintf(out, "Node %d leads, on %s. %d writers are putting blobs of %d KiB.\n", victim, describe(&before.Link), writers, blobBytes>>10)
	if err := f.cause(victim); err != nil {
		return 0, err
	}
	fmt.Fprintf(out, "Node %d was %s, with %d puts acknowledged.\n", victim, f.name, load.count())
	if err := errors.Join(load.awaitMore(ctx), c.awaitCompaction(ctx, victim)); err != nil {
		return 0, err
	}
	fmt.Fprintf(out, "The other two went on to %d, and have dropped the log entries that it missed.\n", load.count())

	if err := f.repair(victim); err != nil {
		return 0, err
	}
	if _, err := c.await(ctx, victim, "install a snapshot", func(st nodeStatus) bool {
		return st.SnapshotsInstalled > 0 && (st.PID != before.PID || st.SnapshotsInstalled > before.SnapshotsInstalled)
	}); err != nil {
		return 0, err
	}
	fmt.Fprintf(out, "Node %d is back, and has installed the leader's snapshot.\n", victim)

	load.stop()
	if err := errors.Join(load.err, c.verify(ctx, load.keys)); err != nil {
		return 0, err
	}
	fmt.Fprintf(out, "All %d acknowledged blobs were read back from each node, and match their SHA-256.\n", len(load.keys))
	return victim, nil
}

func describe(link *xdpudt.EndpointStats) string {
	switch {
	case link.Path == xdpudt.PathXDP:
		return fmt.Sprintf("AF_XDP in %s mode", link.XDPMode)
	case link.FallbackReason != "":
		return fmt.Sprintf("kernel UDP (%s)", link.FallbackReason)
	default:
		return "kernel UDP"
	}
}

func (c *cluster) findLeader(ctx context.Context) (node int, st nodeStatus, err error) {
	err = retry(ctx, func() (bool, error) {
		for node = range nodeCount {
			if st, err = c.status(ctx, node); err == nil && st.Leader {
				return false, nil
			}
		}
		return true, errors.New("no node leads")
	})
	return node, st, err
}

// await waits until a node's status is as wanted.
func (c *cluster) await(ctx context.Context, node int, what string, wanted func(nodeStatus) bool) (st nodeStatus, err error) {
	err = retry(ctx, func() (bool, error) {
		if st, err = c.status(ctx, node); err == nil && !wanted(st) {
			err = fmt.Errorf("node %d did not %s", node, what)
		}
		return err != nil, err
	})
	return st, err
}

// awaitCompaction waits until neither survivor's log could bring the victim up to date.
func (c *cluster) awaitCompaction(ctx context.Context, victim int) error {
	survivors := []int{(victim + 1) % nodeCount, (victim + 2) % nodeCount}
	var missed uint64
	for _, node := range survivors {
		st, err := c.await(ctx, node, "answer", func(nodeStatus) bool { return true })
		if err != nil {
			return err
		}
		missed = max(missed, st.LastIndex)
	}
	for _, node := range survivors {
		if _, err := c.await(ctx, node, "compact its log", func(st nodeStatus) bool { return st.FirstIndex > missed }); err != nil {
			return err
		}
	}
	return nil
}

// verify reads each blob from each node. It waits for a follower that lags,
// but a leader's NotFound is final.
func (c *cluster) verify(ctx context.Context, keys []string) error {
	for node := range nodeCount {
		for _, key := range keys {
			if err := retry(ctx, func() (bool, error) {
				blob, err := c.getFrom(ctx, node, key)
				if err == nil && keyOf(blob) != key {
					err = errors.New("the content differs")
				}
				return transient(err), err
			}); err != nil {
				return fmt.Errorf("acknowledged blob %s on node %d: %w", key, node, err)
			}
		}
	}
	return nil
}

// load is writers that put random blobs until they are stopped.
type load struct {
	stop func()

	mu   sync.Mutex
	keys []string // of the acknowledged puts
	err  error
}

func (c *cluster) startLoad(ctx context.Context) *load {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	l := &load{stop: func() { cancel(); running.Wait() }}
	for range writers {
		running.Go(func() {
			for ctx.Err() == nil {
				blob := make([]byte, blobBytes)
				_, _ = rand.Read(blob) // which never fails
				_, err := c.put(ctx, blob)
				l.mu.Lock()
				if err == nil {
					l.keys = append(l.keys, keyOf(blob)) // not the node's word for it
				} else if ctx.Err() == nil {
					l.err = err
				}
				l.mu.Unlock()
				time.Sleep(writePause)
			}
		})
	}
	return l
}

func (l *load) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.keys)
}

// awaitMore waits for another putsPerStep acknowledgements.
func (l *load) awaitMore(ctx context.Context) error {
	want := l.count() + putsPerStep
	return retry(ctx, func() (bool, error) {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.err != nil || len(l.keys) >= want {
			return false, l.err
		}
		return true, fmt.Errorf("only %d of %d puts were acknowledged", len(l.keys), want)
	})
}

package main

import (
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	// The soak's blobs are mostly small, since the nodes keep all of them in memory.
	smallBlobBytes, largeBlobBytes = 1 << 10, 256 << 10
	largeBlobEvery                 = 200
	soakPause                      = 150 * time.Millisecond
	// recentKeys are those that readers ask for, so that gets race puts.
	recentKeys = 2 * writers
)

// soakLoad is writers, and a reader for each node, who keep a history.
type soakLoad struct {
	history
	stop func()

	state     sync.Mutex
	announced []string // keys, from just before their put
	acked     []string
	// newestBegan is when the newest acknowledged put began, and newestEnded its answer.
	newestBegan, newestEnded time.Time
	err                      error
}

func (c *cluster) startSoakLoad(ctx context.Context) *soakLoad {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	l := &soakLoad{history: history{origin: time.Now()}, stop: func() { cancel(); running.Wait() }}
	repeat := func(step func() error) {
		running.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(mathrand.N(2 * soakPause)) {
				if err := step(); err != nil && ctx.Err() == nil {
					l.state.Lock()
					l.err = err
					l.state.Unlock()
				}
			}
		})
	}
	for range writers {
		repeat(func() error { return l.put(ctx, c) })
	}
	for node := range nodeCount {
		repeat(func() error { return l.get(ctx, c, node) })
	}
	return l
}

func (l *soakLoad) put(ctx context.Context, c *cluster) error {
	blob := make([]byte, smallBlobBytes)
	if mathrand.N(largeBlobEvery) == 0 {
		blob = make([]byte, largeBlobBytes)
	}
	_, _ = rand.Read(blob) // which never fails
	key := keyOf(blob)
	l.state.Lock()
	l.announced = append(l.announced, key)
	l.state.Unlock()
	time.Sleep(mathrand.N(soakPause / 4)) // for some gets to come first

	began := time.Now()
	if _, err := c.put(ctx, blob); err != nil {
		l.recordUnanswered(key, began)
		return err
	}
	l.record(request{key, true}, began, true)
	l.state.Lock()
	defer l.state.Unlock()
	if l.acked = append(l.acked, key); began.After(l.newestBegan) {
		l.newestBegan, l.newestEnded = began, time.Now()
	}
	return nil
}

func (l *soakLoad) get(ctx context.Context, c *cluster, node int) error {
	l.state.Lock()
	recent := l.announced[max(0, len(l.announced)-recentKeys):]
	l.state.Unlock()
	if len(recent) == 0 {
		return nil
	}
	key, began := recent[mathrand.N(len(recent))], time.Now()
	blob, err := c.getFrom(ctx, node, key)
	switch {
	case transient(err):
	case err == nil && keyOf(blob) != key:
		return fmt.Errorf("node %d returned a wrong blob for %s", node, key)
	case err == nil || status.Code(err) == codes.NotFound:
		l.record(request{key: key}, began, err == nil)
	default:
		return err
	}
	return nil
}

// awaitService waits for a put that began after t to be acknowledged.
func (l *soakLoad) awaitService(ctx context.Context, t time.Time) (outage time.Duration, err error) {
	err = retry(ctx, func() (bool, error) {
		l.state.Lock()
		defer l.state.Unlock()
		if outage = l.newestEnded.Sub(t); l.err != nil || l.newestBegan.After(t) {
			return false, l.err
		}
		return true, fmt.Errorf("no put has been acknowledged for %v", time.Since(t))
	})
	return outage, err
}

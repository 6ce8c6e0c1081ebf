package main

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"
)

// request is a put or a get of one key. The output of either is whether the blob is there.
type request struct {
	key string
	put bool
}

// blobModel is a store that keeps a blob from its put on. Keys do not affect each other.
var blobModel = porcupine.Model{
	Partition: func(all []porcupine.Operation) [][]porcupine.Operation {
		byKey := map[string][]porcupine.Operation{}
		for _, op := range all {
			key := op.Input.(request).key
			byKey[key] = append(byKey[key], op)
		}
		return slices.Collect(maps.Values(byKey))
	},
	Init: func() any { return false },
	Step: func(stored, input, output any) (bool, any) {
		if input.(request).put {
			return true, true
		}
		return output == stored, stored
	},
}

// history is what the clients saw. It is safe for concurrent use.
type history struct {
	origin time.Time

	mu     sync.Mutex
	ops    []porcupine.Operation
	misses int
}

// record adds a request that has just been answered.
func (h *history) record(r request, began time.Time, found bool) {
	h.add(r, began, found, int64(time.Since(h.origin)))
}

// recordUnanswered adds a put that may take effect at any later time, or never.
func (h *history) recordUnanswered(key string, began time.Time) {
	h.add(request{key, true}, began, true, math.MaxInt64)
}

func (h *history) add(r request, began time.Time, found bool, endNanos int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, porcupine.Operation{Input: r, Output: found, Call: int64(began.Sub(h.origin)), Return: endNanos})
	if !found {
		h.misses++
	}
}

func (h *history) check() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if verdict := porcupine.CheckOperationsTimeout(blobModel, h.ops, time.Minute); verdict != porcupine.Ok {
		return fmt.Errorf("the history of %d requests is not known to be linearizable: porcupine says %s", len(h.ops), verdict)
	}
	return nil
}

package main

import (
	"crypto/sha256"
	"encoding/gob"
	"encoding/hex"
	"errors"
	"io"
	"maps"
	"sync"

	"github.com/hashicorp/raft"
)

// keyOf names a blob by its content, so a put can be repeated without harm.
func keyOf(blob []byte) string {
	sum := sha256.Sum256(blob)
	return hex.EncodeToString(sum[:])
}

// store is the replicated state, a raft.FSM. Each log entry is one blob.
type store struct {
	mu       sync.Mutex
	blobs    snapshot
	restores int
}

func (s *store) Apply(entry *raft.Log) any {
	key := keyOf(entry.Data)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.blobs[key] = entry.Data
	return nil
}

func (s *store) get(key string) ([]byte, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	blob, ok := s.blobs[key]
	return blob, ok
}

func (s *store) counts() (blobs, restores int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.blobs), s.restores
}

func (s *store) Snapshot() (raft.FSMSnapshot, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.blobs), nil // a blob never changes, so it can be shared
}

func (s *store) Restore(from io.ReadCloser) error {
	blobs := snapshot{}
	if err := gob.NewDecoder(from).Decode(&blobs); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.blobs = blobs
	s.restores++
	return nil
}

// snapshot holds blobs by key. It is a raft.FSMSnapshot.
type snapshot map[string][]byte

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if err := gob.NewEncoder(sink).Encode(s); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}

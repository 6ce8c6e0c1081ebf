package main

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// disk can be made to hold up a node's writes, as a failing one does.
type disk struct{ busy sync.RWMutex }

func (d *disk) stall(length time.Duration) {
	d.busy.Lock()
	time.AfterFunc(length, d.busy.Unlock)
}

func (d *disk) wait() {
	d.busy.RLock()
	defer d.busy.RUnlock()
}

type logOnDisk struct {
	raft.LogStore
	*disk
}

func (l logOnDisk) StoreLogs(entries []*raft.Log) error {
	l.wait()
	return l.LogStore.StoreLogs(entries)
}

// snapshotsOnDisk stalls a snapshot that is arriving, and so its connection's reader.
type snapshotsOnDisk struct {
	raft.SnapshotStore
	*disk
}

func (s snapshotsOnDisk) Create(version raft.SnapshotVersion, index, term uint64, members raft.Configuration,
	membersIndex uint64, transport raft.Transport,
) (raft.SnapshotSink, error) {
	sink, err := s.SnapshotStore.Create(version, index, term, members, membersIndex, transport)
	return sinkOnDisk{sink, s.disk}, err
}

type sinkOnDisk struct {
	raft.SnapshotSink
	*disk
}

func (s sinkOnDisk) Write(p []byte) (int, error) {
	s.wait()
	return s.SnapshotSink.Write(p)
}

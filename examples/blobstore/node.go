package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/xdpudt/xdpudt"
)

// raftTimeout bounds each of raft's dials and RPCs.
const raftTimeout = 3 * time.Second

// nodeConfig is what a node is told, as the first JSON value on its standard
// input. Each later one is a time for which its disk stalls.
type nodeConfig struct {
	Interface string // empty for kernel UDP
	TCP       bool   // in the place of xdpudt
	// LogEntries are kept between two snapshots.
	LogEntries uint64
	Dir        string
	Raft, API  netip.AddrPort
	Members    []netip.AddrPort // every node's Raft
	Identity   identity
}

// link returns the settings for one of the node's ports, or nil for TCP.
func (cfg *nodeConfig) link(allow []netip.Prefix) *xdpudt.Config {
	if cfg.TCP {
		return nil
	}
	link := linkConfig(cfg.Interface)
	link.Logger, link.Allow = slog.Default(), allow
	return link
}

type node struct {
	raft  *raft.Raft
	log   *raftboltdb.BoltStore
	store *store
	peers streamLayer
	disk  disk
	// ownRestores is 1 if the node started from a snapshot on its own disk.
	ownRestores int
}

// runNode serves until its input ends, so a node never outlives its parent.
// Whatever was acknowledged is on disk, and there is nothing to do at exit.
func runNode(in io.Reader, out io.Writer) error {
	var cfg nodeConfig
	input := json.NewDecoder(in)
	if err := input.Decode(&cfg); err != nil {
		return fmt.Errorf("read the node's settings: %w", err)
	}
	n, err := startRaft(&cfg)
	if err != nil {
		return err
	}
	tlsConfig, err := cfg.Identity.tlsConfig()
	if err != nil {
		return err
	}
	clients, err := listen(cfg.API, cfg.link(nil))
	if err != nil {
		return err
	}
	server := grpc.NewServer(grpc.Creds(credentials.NewTLS(tlsConfig)))
	server.RegisterService(&service, n)
	go func() {
		for stall := time.Duration(0); input.Decode(&stall) == nil; {
			n.disk.stall(stall)
		}
		server.Stop()
	}()
	fmt.Fprintln(out, "ready")
	return server.Serve(clients)
}

func startRaft(cfg *nodeConfig) (n *node, err error) {
	var allow []netip.Prefix
	var members raft.Configuration
	for _, m := range cfg.Members {
		members.Servers = append(members.Servers, raft.Server{ID: raft.ServerID(m.String()), Address: raft.ServerAddress(m.String())})
		// AF_XDP bypasses the host's firewall, so Allow takes its place.
		allow = append(allow, netip.PrefixFrom(m.Addr(), m.Addr().BitLen()))
	}
	n = &node{store: &store{blobs: snapshot{}}}
	if n.peers, err = listen(cfg.Raft, cfg.link(allow)); err != nil {
		return nil, err
	}
	transport := raft.NewNetworkTransport(n.peers, 2, raftTimeout, os.Stderr)

	snapshots, err := raft.NewFileSnapshotStore(cfg.Dir, 1, os.Stderr)
	if err != nil {
		return nil, err
	}
	saved, err := snapshots.List()
	if err != nil {
		return nil, err
	}
	n.ownRestores = min(len(saved), 1)
	if n.log, err = raftboltdb.NewBoltStore(filepath.Join(cfg.Dir, "raft.db")); err != nil {
		return nil, err
	}

	settings := raft.DefaultConfig()
	settings.LocalID, settings.LogLevel = raft.ServerID(cfg.Raft.String()), "info"
	settings.SnapshotInterval, settings.SnapshotThreshold, settings.TrailingLogs = 250*time.Millisecond, cfg.LogEntries, cfg.LogEntries/2
	if n.raft, err = raft.NewRaft(settings, n.store, logOnDisk{n.log, &n.disk}, n.log, snapshotsOnDisk{snapshots, &n.disk}, transport); err != nil {
		return nil, err
	}
	if err := n.raft.BootstrapCluster(members).Error(); err != nil && !errors.Is(err, raft.ErrCantBootstrap) {
		return nil, err // ErrCantBootstrap only means that this is not the first start
	}
	return n, nil
}

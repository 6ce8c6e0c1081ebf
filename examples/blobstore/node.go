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

// nodeConfig is what a node is told, as one JSON value on its standard input.
type nodeConfig struct {
	Interface string // empty for kernel UDP
	Dir       string
	Raft, API netip.AddrPort
	Members   []netip.AddrPort // every node's Raft
	Identity  identity
}

type node struct {
	raft  *raft.Raft
	log   *raftboltdb.BoltStore
	store *store
	peers *xdpudt.Listener
	// ownRestores is 1 if the node started from a snapshot on its own disk.
	ownRestores int
}

// runNode serves until its input ends, so a node never outlives its parent.
// Whatever was acknowledged is on disk, and there is nothing to do at exit.
func runNode(in io.Reader, out io.Writer) error {
	var cfg nodeConfig
	if err := json.NewDecoder(in).Decode(&cfg); err != nil {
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
	clients, err := xdpudt.Listen(cfg.API.String(), linkConfig(cfg.Interface))
	if err != nil {
		return err
	}
	server := grpc.NewServer(grpc.Creds(credentials.NewTLS(tlsConfig)))
	server.RegisterService(&service, n)
	go func() {
		_, _ = io.Copy(io.Discard, in)
		server.Stop()
	}()
	fmt.Fprintln(out, "ready")
	return server.Serve(clients)
}

func startRaft(cfg *nodeConfig) (n *node, err error) {
	link := linkConfig(cfg.Interface)
	link.Logger = slog.Default()
	var members raft.Configuration
	for _, m := range cfg.Members {
		members.Servers = append(members.Servers, raft.Server{ID: raft.ServerID(m.String()), Address: raft.ServerAddress(m.String())})
		// AF_XDP bypasses the host's firewall, so Allow takes its place.
		link.Allow = append(link.Allow, netip.PrefixFrom(m.Addr(), m.Addr().BitLen()))
	}
	n = &node{store: &store{blobs: snapshot{}}}
	if n.peers, err = xdpudt.Listen(cfg.Raft.String(), link); err != nil {
		return nil, err
	}
	transport := raft.NewNetworkTransport(streamLayer{n.peers}, 2, raftTimeout, os.Stderr)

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
	// The log is kept very short, so that a node soon needs a snapshot to catch up.
	settings.SnapshotInterval, settings.SnapshotThreshold, settings.TrailingLogs = 250*time.Millisecond, 32, 16
	if n.raft, err = raft.NewRaft(settings, n.store, n.log, n.log, snapshots, transport); err != nil {
		return nil, err
	}
	if err := n.raft.BootstrapCluster(members).Error(); err != nil && !errors.Is(err, raft.ErrCantBootstrap) {
		return nil, err // ErrCantBootstrap only means that this is not the first start
	}
	return n, nil
}

package main

import (
	"bufio"
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
)

const (
	nodeCount = 3
	// clientHost is the lab's host after those of the nodes.
	clientHost = nodeCount
	hostCount  = nodeCount + 1
)

// cluster stands in for three machines and an operator: it runs each node as
// a process, and has a client for them.
type cluster struct {
	client
	clusterOptions
	lab       *netlab.Lab // nil on loopback
	dir       string
	authority *authority
	configs   [nodeCount]nodeConfig
	processes [nodeCount]*exec.Cmd
	inputs    [nodeCount]io.Writer
	endpoint  *xdpudt.Endpoint // the client's, unless on TCP
}

type clusterOptions struct {
	tcp bool
	// longLog takes fewer snapshots, each of which copies every blob. Otherwise
	// the log is kept very short, so that a node soon needs one to catch up.
	longLog bool
}

func (c *cluster) transportName() string {
	if c.tcp {
		return "kernel TCP"
	}
	return "xdpudt by " + describe(new(c.endpoint.Stats()))
}

// startCluster starts the nodes in the hosts of l, or on loopback if l is nil.
func startCluster(l *netlab.Lab, opt clusterOptions) (*cluster, error) {
	dir, err := os.MkdirTemp("", "blobstore-")
	if err != nil {
		return nil, err
	}
	c := &cluster{clusterOptions: opt, lab: l, dir: dir}
	err = c.configure()
	for i := 0; i < nodeCount && err == nil; i++ {
		err = c.start(i)
	}
	if err == nil {
		err = c.connect()
	}
	if err != nil {
		return nil, errors.Join(err, c.close())
	}
	return c, nil
}

// host returns a host's interface and address, and a way to act inside it.
func (c *cluster) host(i int) (iface string, addr netip.Addr, inside func(func() error) error) {
	if c.lab == nil {
		return "", netip.MustParseAddr("127.0.0.1"), func(f func() error) error { return f() }
	}
	h := c.lab.Hosts[i]
	return h.Dev, h.IPv4, h.Do
}

func (c *cluster) configure() (err error) {
	if c.authority, err = newAuthority(); err != nil {
		return err
	}
	// A node's ports are free until it starts and while it is dead, so they lie
	// below the ephemeral ones, which any program may be given.
	members, port := make([]netip.AddrPort, nodeCount), 10_000+rand.N[uint16](20_000)
	for i := range c.configs {
		iface, addr, inside := c.host(i)
		cfg := &c.configs[i]
		*cfg = nodeConfig{Interface: iface, Dir: filepath.Join(c.dir, fmt.Sprint(i)), Members: members, TCP: c.tcp, LogEntries: 32}
		if c.longLog {
			cfg.LogEntries = 128
		}
		if cfg.Identity, err = c.authority.issue(addr, x509.ExtKeyUsageServerAuth); err != nil {
			return err
		}
		for _, at := range []*netip.AddrPort{&cfg.Raft, &cfg.API} {
			if *at, err = freePortAfter(addr, port, inside); err != nil {
				return err
			}
			port = at.Port()
		}
		members[i] = cfg.Raft
	}
	return nil
}

func freePortAfter(addr netip.Addr, port uint16, inside func(func() error) error) (at netip.AddrPort, err error) {
	for err = syscall.EADDRINUSE; errors.Is(err, syscall.EADDRINUSE); {
		port++
		at = netip.AddrPortFrom(addr, port)
		err = inside(func() error {
			socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
			if err != nil {
				return err
			}
			return socket.Close()
		})
	}
	return at, err
}

func (c *cluster) connect() error {
	iface, addr, inside := c.host(clientHost)
	id, err := c.authority.issue(addr, x509.ExtKeyUsageClientAuth)
	if err != nil {
		return err
	}
	tlsConfig, err := id.tlsConfig()
	if err != nil {
		return err
	}
	dial := func(ctx context.Context, addr string) (conn net.Conn, err error) {
		err = inside(func() error { conn, err = dialTCP(ctx, addr); return err })
		return conn, err
	}
	if !c.tcp {
		if err := inside(func() error {
			c.endpoint, err = xdpudt.Open(netip.AddrPortFrom(addr, 0).String(), linkConfig(iface))
			return err
		}); err != nil {
			return err
		}
		dial = dialerOf(c.endpoint)
	}
	for _, cfg := range c.configs {
		conn, err := dialGRPC(dial, cfg.API.String(), tlsConfig)
		if err != nil {
			return err
		}
		c.nodes = append(c.nodes, conn)
	}
	return nil
}

// start runs this program again as node i, and waits until it listens.
func (c *cluster) start(i int) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	log, err := os.OpenFile(c.logPath(i), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(self, nodeArgument)
	cmd.Stderr = log
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return err
	}
	if c.lab != nil {
		err = c.lab.Hosts[i].Start(cmd)
	} else {
		err = cmd.Start()
	}
	if err != nil {
		return err
	}
	c.processes[i], c.inputs[i] = cmd, in
	if err = json.NewEncoder(in).Encode(c.configs[i]); err == nil {
		_, err = bufio.NewReader(out).ReadString('\n')
	}
	if err != nil {
		return fmt.Errorf("node %d did not start (%w): %s", i, err, c.logOf(i))
	}
	return nil
}

// kill sends node i SIGKILL, and waits until it is gone.
func (c *cluster) kill(i int) {
	if cmd := c.processes[i]; cmd != nil {
		_ = cmd.Process.Kill() // it may have ended already
		_ = cmd.Wait()
		c.processes[i] = nil
	}
}

func (c *cluster) logPath(i int) string { return filepath.Join(c.dir, fmt.Sprintf("%d.log", i)) }

func (c *cluster) logOf(i int) string {
	text, err := os.ReadFile(c.logPath(i))
	if err != nil {
		return err.Error()
	}
	return string(text)
}

func (c *cluster) close() (err error) {
	for _, conn := range c.nodes {
		conn.Close()
	}
	if c.endpoint != nil {
		err = c.endpoint.Close()
	}
	for i := range c.processes {
		c.kill(i)
	}
	return errors.Join(err, os.RemoveAll(c.dir))
}

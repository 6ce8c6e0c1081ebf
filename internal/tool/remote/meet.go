package remote

import (
	"context"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

// meeting looks for the peer in every way at once. Both ends dial from the port
// on which they listen, which also opens stateful firewalls for each other.
type meeting struct {
	listener *xdpudt.Listener
	id       *secure.Identity
	// addrs may have to wait for a name to resolve.
	addrs <-chan netip.Addr
	port  uint16
	// fits has the last word on a connection whose peer has the key.
	fits func(*secure.Conn) bool
}

// hold returns the first connection that fits, or nil once ctx ends. Nothing
// is accepted afterwards.
func (m meeting) hold(ctx context.Context) *secure.Conn {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var (
		tries  sync.WaitGroup
		choose sync.Once
		chosen *secure.Conn
	)
	consider := func(c *secure.Conn) {
		spare := context.AfterFunc(ctx, func() { _ = c.Raw.Abort() })
		if m.fits(c) {
			choose.Do(func() {
				if spare() {
					chosen = c
				}
				stop()
			})
		}
	}
	tries.Go(func() {
		for {
			select {
			case addr := <-m.addrs:
				tries.Go(func() {
					if c := m.dial(ctx, addr); c != nil {
						consider(c)
					}
				})
			case <-ctx.Done():
				return
			}
		}
	})
	_ = m.id.Serve(ctx, m.listener, consider, func(net.Addr, error) {}) // which ends only with ctx or the port
	stop()
	tries.Wait()
	_ = m.listener.Close()
	return chosen
}

func (m meeting) dial(ctx context.Context, addr netip.Addr) *secure.Conn {
	raw, err := m.listener.Endpoint().Dial(ctx, netip.AddrPortFrom(addr, m.port).String())
	if err != nil {
		return nil
	}
	c, _ := m.id.Client(ctx, raw) // some other host has that address
	return c
}

// Several connections may come about. The client chooses one by its first byte.
func choose(c *secure.Conn) error {
	_, err := c.Write([]byte{Protocol})
	return err
}

func isChosen(c *secure.Conn) bool {
	_, err := io.ReadFull(c, make([]byte, 1))
	return err == nil
}

// maxAddrs bounds the addresses of a name that are tried.
const maxAddrs = 8

// serverAddrs returns where the server may be. If its own address in ssh's
// connection is one of the name's, that is the path that the user chose.
// Otherwise there is a NAT or a proxy between, and any of them may be right.
func serverAddrs(own netip.Addr, named []netip.Addr) []netip.Addr {
	own = own.Unmap().WithZone("") // a zone is one host's name for the link
	named = slices.Clone(named[:min(len(named), maxAddrs)])
	for i, addr := range named {
		if named[i] = addr.Unmap(); named[i].WithZone("") == own {
			return named[i : i+1]
		}
	}
	if own.IsValid() && !own.IsLinkLocalUnicast() {
		named = append(named, own)
	}
	return named
}

// parseConnection reads $SSH_CONNECTION. What it does not tell is invalid.
func parseConnection(text string) (client, server netip.Addr) {
	if words := strings.Fields(text); len(words) == 4 {
		client, _ = netip.ParseAddr(words[0])
		server, _ = netip.ParseAddr(words[2])
	}
	return client.Unmap(), server.Unmap()
}

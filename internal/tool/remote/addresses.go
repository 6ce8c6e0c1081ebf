package remote

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// resolveWait is how long a slow name may hold up the address that the server gave.
const resolveWait = 100 * time.Millisecond

// ipVersion is "4" or "6" if ssh keeps to one, and otherwise empty.
func (t Target) ipVersion() string {
	return map[string]string{"inet": "4", "inet6": "6"}[t.settings["addressfamily"]]
}

// udpNetwork is the same as an xdpudt.Config has it.
func (t Target) udpNetwork() string {
	if version := t.ipVersion(); version != "" {
		return "udp" + version
	}
	return ""
}

func (t Target) lookUp(ctx context.Context, name string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(name); err == nil {
		return []netip.Addr{addr}, nil
	}
	return net.DefaultResolver.LookupNetIP(ctx, "ip"+t.ipVersion(), name)
}

// resolver looks up the name that ssh connects to, while ssh logs in.
type resolver struct {
	done  chan struct{}
	addrs []netip.Addr
}

func (t Target) resolve(ctx context.Context) *resolver {
	r := &resolver{done: make(chan struct{})}
	go func() {
		defer close(r.done)
		name := cmp.Or(t.settings["hostname"], t.Line.Host[strings.LastIndexByte(t.Line.Host, '@')+1:])
		r.addrs, _ = t.lookUp(ctx, name) // only a jump host may know it
	}()
	return r
}

// serverAddrs yields each address at which the server may be.
func (l *login) serverAddrs(ctx context.Context) iter.Seq[netip.Addr] {
	return func(yield func(netip.Addr) bool) {
		var early []netip.Addr
		for timeout := time.After(resolveWait); ; {
			select {
			case <-timeout:
				early = serverAddrs(l.server.Addr, nil)
				if len(early) > 0 && !yield(early[0]) {
					return
				}
			case <-l.resolver.done:
				for _, addr := range serverAddrs(l.server.Addr, l.resolver.addrs) {
					if !slices.Contains(early, addr) && !yield(addr) {
						return
					}
				}
				return
			case <-ctx.Done():
				return
			}
		}
	}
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

// bindHost returns the local address that BindAddress or BindInterface chooses,
// or nothing if neither is set.
func (t Target) bindHost(ctx context.Context, server hello) (string, error) {
	var addrs []netip.Addr
	var err error
	name := t.settings["bindaddress"] // which ssh prefers
	if name != "" {
		addrs, err = t.lookUp(ctx, name)
	} else if name = t.settings["bindinterface"]; name != "" {
		addrs, err = interfaceAddrs(name)
	} else {
		return "", nil
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	if addr := chooseLocalAddr(addrs, server); addr.IsValid() {
		return addr.String(), nil
	}
	return "", fmt.Errorf("%s has no address of the server's IP version", name)
}

// chooseLocalAddr returns the address that the server saw, if that is one of
// addrs. Behind a NAT it chooses as ssh does: the first, but a local one last.
func chooseLocalAddr(addrs []netip.Addr, server hello) (chosen netip.Addr) {
	isLocal := func(a netip.Addr) bool { return a.IsLoopback() || a.IsLinkLocalUnicast() }
	for _, addr := range addrs {
		addr = addr.Unmap()
		switch {
		case addr.WithZone("") == server.ClientAddr.WithZone(""):
			return addr
		case server.Addr.IsValid() && addr.Is4() != server.Addr.Is4():
		case !chosen.IsValid() || isLocal(chosen) && !isLocal(addr):
			chosen = addr
		}
	}
	return chosen
}

func interfaceAddrs(name string) (addrs []netip.Addr, _ error) {
	device, err := net.InterfaceByName(name)
	if err != nil {
		return nil, err
	}
	prefixes, err := device.Addrs()
	for _, prefix := range prefixes {
		if p, err := netip.ParsePrefix(prefix.String()); err == nil {
			addr := p.Addr()
			if addr.IsLinkLocalUnicast() {
				addr = addr.WithZone(name)
			}
			addrs = append(addrs, addr)
		}
	}
	return addrs, err
}

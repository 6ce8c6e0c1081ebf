package remote

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
	"syscall"

	"github.com/xdpudt/xdpudt"
)

// Ports is a range of UDP ports, and a flag's value. The zero value is any port.
type Ports struct{ First, Last uint16 }

// Set reads FIRST-LAST, or one port.
func (p *Ports) Set(text string) error {
	from, to, both := strings.Cut(strings.Replace(text, ":", "-", 1), "-")
	if !both {
		to = from
	}
	first, firstErr := strconv.ParseUint(from, 10, 16)
	last, lastErr := strconv.ParseUint(to, 10, 16)
	if firstErr != nil || lastErr != nil || first == 0 || last < first {
		return errors.New("want a port or a rising range from 1 to 65535, such as 9000-9100")
	}
	*p = Ports{uint16(first), uint16(last)}
	return nil
}

func (p *Ports) String() string {
	if p.First == 0 {
		return ""
	}
	return fmt.Sprintf("%d-%d", p.First, p.Last)
}

// Type names the value in help.
func (*Ports) Type() string { return "FIRST-LAST" }

var errNoPort = errors.New("in use or reserved: widen --ports")

// listen takes a free port of the range. It begins at random, since many ends
// may start at once.
func (p Ports) listen(host string, cfg *xdpudt.Config) (*port, error) {
	count := int(p.Last-p.First) + 1
	start := rand.N(count)
	for i := range count {
		taken, err := openPort(net.JoinHostPort(host, strconv.Itoa(int(p.First)+(start+i)%count)), cfg)
		if !errors.Is(err, syscall.EADDRINUSE) && !errors.Is(err, syscall.EACCES) || p.First == 0 {
			return taken, err
		}
	}
	return nil, fmt.Errorf("UDP ports %v are all %w", &p, errNoPort)
}

func openPort(addr string, cfg *xdpudt.Config) (*port, error) {
	endpoint, err := xdpudt.Open(addr, cfg)
	if err != nil {
		return nil, err
	}
	listener, err := endpoint.Listen()
	if err != nil {
		return nil, errors.Join(err, endpoint.Close())
	}
	return &port{endpoint, listener}, nil
}

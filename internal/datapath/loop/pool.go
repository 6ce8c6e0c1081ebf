package loop

import (
	"runtime"
	"slices"
	"sync"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
)

// Pool spreads links over one loop per P, so that thousands of sockets need
// only a few goroutines. The loops end with the last link of all, so that
// short-lived links do not each start one. The zero Pool is ready.
type Pool struct {
	mu    sync.Mutex
	loops []*pooled
}

type pooled struct {
	*Loop
	links int
}

// Add puts a link on the least used of the loops that have the given options.
func (p *Pool) Add(options Options, k link.Link, h Handler) (*Port, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	most := runtime.GOMAXPROCS(0)
	if options.Pin || options.Spin {
		most = 1 // each of these takes a core
	}
	var best *pooled
	for _, l := range p.loops {
		if l.options == options {
			most--
			if best == nil || l.links < best.links {
				best = l
			}
		}
	}
	if most > 0 && (best == nil || best.links > 0) {
		l, err := New(options)
		if err != nil {
			return nil, err
		}
		best = &pooled{Loop: l}
		p.loops = append(p.loops, best)
	}
	best.links++
	port, err := best.Add(k, h)
	if err != nil {
		p.release(best.Loop)
	}
	return port, err
}

// Remove takes a link off its loop.
func (p *Pool) Remove(port *Port) {
	port.Remove()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.release(port.loop)
}

func (p *Pool) release(l *Loop) {
	i := slices.IndexFunc(p.loops, func(o *pooled) bool { return o.Loop == l })
	p.loops[i].links--
	if slices.ContainsFunc(p.loops, func(o *pooled) bool { return o.options == l.options && o.links > 0 }) {
		return
	}
	p.loops = slices.DeleteFunc(p.loops, func(o *pooled) bool {
		if o.options == l.options {
			o.Close()
		}
		return o.options == l.options
	})
}

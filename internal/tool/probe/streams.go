package probe

import (
	"encoding/binary"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/internal/tool/probe/gauge"
)

// connPath is a gauge.Path and a gauge.TrainPath over a connection.
type connPath struct {
	*Receiver
	done  <-chan struct{}
	began time.Time
	clock *clock
}

func (p *connPath) Fetch(o gauge.Order) (gauge.Delivery, error) {
	var counts streamCounts
	// Repairs may come twice.
	arrivals, err := p.observe(o.Packets+o.Packets/4+16, 0, func() error {
		if err := (request{opStream, uint32(o.Packets), uint32(o.Burst), uint32(o.Length.Microseconds())}).send(p.conn); err != nil {
			return err
		}
		return counts.read(p.conn)
	})
	stamped := p.clock.read(arrivals)
	return gauge.Delivery{Arrivals: stamped, Sent: int(counts.sent)}, err
}

func (p *connPath) Train(packets int) ([]capacity.Arrival, error) {
	arrivals, err := p.fetch(1, packets, 0)
	return p.clock.read(arrivals), err
}

func (p *connPath) Rest(d time.Duration) {
	select {
	case <-time.After(d):
	case <-p.done:
	}
}

func (p *connPath) Elapsed() time.Duration { return time.Since(p.began) }
func (p *connPath) PacketBytes() int       { return p.Stats().MTU }

// A stream starts with its length in bytes, since only the sender knows how much a
// full packet of its own holds. It ends with the number of packets that left on time.
type streamCounts struct{ bytes, sent uint32 }

func (c *streamCounts) read(conn *xdpudt.Conn) error {
	if err := binary.Read(conn, binary.BigEndian, &c.bytes); err != nil {
		return err
	}
	buffer := make([]byte, bulkChunkBytes)
	for left := int(min(c.bytes, gauge.MaxStreamBytes)) - binary.Size(c.bytes); left > 0; {
		n, err := conn.Read(buffer[:min(left, len(buffer))])
		if err != nil {
			return err
		}
		left -= n
	}
	return binary.Read(conn, binary.BigEndian, &c.sent)
}

func sendStream(conn *xdpudt.Conn, o gauge.Order) error {
	payloadBytes := conn.Stats().PayloadBytes
	left := o.Packets * payloadBytes
	chunk := make([]byte, min(left, gauge.MaxBurst*payloadBytes))
	binary.BigEndian.PutUint32(chunk, uint32(left))
	sent := make(chan int, 1)
	conn.SetController(gauge.NewPacer(o, func(n int) { sent <- n }))
	for ; left > 0; left -= len(chunk) {
		if _, err := conn.Write(chunk[:min(left, len(chunk))]); err != nil {
			return err
		}
	}
	// A connection that has ended asks its controller no more, and only a call tells of that.
	for poll := time.Tick(100 * time.Millisecond); ; {
		select {
		case n := <-sent:
			return binary.Write(conn, binary.BigEndian, uint32(n))
		case <-poll:
			if _, err := conn.Write(nil); err != nil {
				return err
			}
		}
	}
}

package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/datagram"
	"github.com/xdpudt/xdpudt/internal/tool/printable"
)

const (
	// ethernetBytes is the header and the check sequence, and gapBytes the preamble
	// and the pause between two frames.
	ethernetBytes, gapBytes = 14 + 4, 8 + 12
	minFrameBytes           = 64
	// leastTrialPackets for each stream make the slowest trial.
	leastTrialPackets = 10
)

// standardFrames are those of RFC 2544, section 9.1.
var standardFrames = [...]int64{64, 128, 256, 512, 1024, 1280, 1518}

// trial asks a server for one more run of a search.
type trial struct {
	Bytes int64          `json:"bytes"`
	Rate  xdpudt.BitRate `json:"bits_per_second"` // of each stream
}

// wireBits returns the time that a frame takes on Ethernet, in bits.
func wireBits(frameBytes int64) float64 { return 8 * float64(max(frameBytes, minFrameBytes)+gapBytes) }

// headerBytes returns what a frame has besides its datagram.
func (t *test) headerBytes() int64 {
	if t.control.conn.RemoteAddr().(*net.UDPAddr).IP.To4() != nil {
		return ethernetBytes + 20 + 8
	}
	return ethernetBytes + 40 + 8
}

// searchSizes returns the datagrams of the standard frames, each cut or stretched to
// what the path and the header allow, and of the largest frame.
func (t *test) searchSizes() (sizes []int64) {
	if t.opt.BlockBytes > 0 {
		return []int64{t.opt.BlockBytes}
	}
	largest := t.largestDatagram()
	for _, frame := range standardFrames {
		sizes = append(sizes, min(max(frame-t.headerBytes(), datagram.MinBytes), largest))
	}
	return slices.Compact(append(sizes, largest))
}

// search is the client's side. granted is the server's limit on the payload, or zero.
func (t *test) search(ctx context.Context, granted xdpudt.BitRate) error {
	found, wire := t.startSearch(), float64(t.opt.Rate)
	for _, size := range t.searchSizes() {
		frame := size + t.headerBytes()
		s := datagram.Search{
			Ceiling: wire / wireBits(frame), Tolerance: t.opt.SearchLoss,
			Floor: leastTrialPackets * float64(t.opt.Streams) / t.opt.Duration.Seconds(),
		}
		atCeiling := SearchLimitWire
		if most := float64(granted) / float64(8*size) * float64(t.opt.Streams) / float64(t.opt.dataStreams()); most > 0 && (wire == 0 || most < s.Ceiling) {
			s.Ceiling, atCeiling = most, SearchLimitServer
		}
		err := s.Run(func(perSecond float64) (datagram.Trial, error) {
			next := trial{size, xdpudt.BitRate(perSecond * float64(8*size) / float64(t.opt.Streams))}
			if err := t.control.send(message{Trial: &next}); err != nil {
				return datagram.Trial{}, err
			}
			local, err := t.runTrial(ctx, next)
			if err != nil {
				return datagram.Trial{}, err
			}
			here, there := local.Host.Speed, t.remote.Host.Speed
			found.WireRate = cmp.Or(wire, min(here, there), here, there)
			return t.judgeTrial(perSecond, local), nil
		})
		if err != nil {
			return t.searchFailure(ctx, err)
		}
		result := describeSearch(&s, size, frame, found.WireRate, atCeiling)
		if err := t.control.send(message{Found: &Search{WireRate: found.WireRate, Frames: []Throughput{result}}}); err != nil {
			return err
		}
		t.searched(result)
	}
	t.report.XDPUDT.Verified = t.opt.Verify
	err := t.control.send(message{Found: &Search{}})
	if err == nil {
		_, err = t.control.expect(ctx, "its farewell", func(m message) bool { return m.Found != nil })
	}
	return err
}

// serveSearch is the server's side, which runs the trials that it is asked for.
func (t *test) serveSearch(ctx context.Context, granted xdpudt.BitRate) error {
	found := t.startSearch()
	for {
		m, err := t.control.expect(ctx, "a trial", func(m message) bool { return m.Trial != nil || m.Found != nil })
		switch {
		case err != nil:
		case m.Trial != nil:
			if err = t.checkTrial(*m.Trial, granted); err == nil {
				_, err = t.runTrial(ctx, *m.Trial)
			}
		case len(m.Found.Frames) == 0:
			t.report.XDPUDT.Verified = t.opt.Verify
			return nil
		case len(found.Frames) > len(standardFrames):
			err = errors.New("the client searched more sizes than there are")
		default:
			result := m.Found.Frames[0]
			found.WireRate, result.Limit = m.Found.WireRate, SearchLimit(printable.Line(string(result.Limit)))
			t.searched(result)
		}
		if err != nil {
			return t.searchFailure(ctx, err)
		}
	}
}

func (t *test) checkTrial(next trial, granted xdpudt.BitRate) error {
	const rounding = 1.001
	switch {
	case next.Bytes < datagram.MinBytes || next.Bytes > t.largestDatagram() || next.Rate != 0 && (next.Rate < 1e-3 || next.Rate > maxRate):
		return fmt.Errorf("a trial of %d bytes at %g bit/s is out of range", next.Bytes, next.Rate)
	case granted > 0 && (next.Rate == 0 || next.Rate*xdpudt.BitRate(t.opt.dataStreams()) > rounding*granted):
		return errors.New("a trial asks for more than this server allows")
	}
	return nil
}

// searchFailure tells an interruption between two trials from a fault.
func (t *test) searchFailure(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return t.interrupted()
	}
	return err
}

func (t *test) startSearch() *Search {
	t.report.XDPUDT.Search = &Search{LossPercent: 100 * t.opt.SearchLoss, Frames: []Throughput{}}
	if t.watch.Observer != nil {
		t.watch.Observer.Started(t.report)
	}
	return t.report.XDPUDT.Search
}

func (t *test) searched(result Throughput) {
	t.report.XDPUDT.Search.Frames = append(t.report.XDPUDT.Search.Frames, result)
	if o, follows := t.watch.Observer.(SearchObserver); follows {
		o.Searched(t.report, &result)
	}
}

// runTrial is a whole test in small, from the go-ahead to the exchange of totals.
func (t *test) runTrial(ctx context.Context, next trial) (*totals, error) {
	t.opt.BlockBytes, t.opt.Rate, t.remote = next.Bytes, next.Rate, nil
	if err := t.agreeOnStart(ctx); err != nil {
		return nil, err
	}
	local, err := t.runAndSwap(ctx)
	if err = cmp.Or(err, t.stopped); err != nil {
		return nil, err
	}
	x := &t.report.XDPUDT
	x.Link, x.Remote, x.Overlap = local.Link, t.remote.Link.printable(), x.Overlap || t.isClient && t.remote.Overlap
	return local, t.auditDatagrams(local, t.remote)
}

// judgeTrial sums up the latest trial. Of two directions it takes the worse.
func (t *test) judgeTrial(asked float64, local *totals) (worse datagram.Trial) {
	for direction := range t.opt.dataStreams() / t.opt.Streams {
		f, one := t.flow(direction, local, t.remote), datagram.Trial{Asked: asked}
		var received int64
		for i := f.first; i < f.end; i++ {
			tx, rx := f.sender.Streams[i], f.receiver.Streams[i].Datagrams
			sent := max(tx.Datagrams.End-rx.First, 0)
			one.Sent, received = one.Sent+sent, received+rx.Received.Count
			one.Offered += float64(sent) / max(tx.Elapsed, t.opt.Duration).Seconds()
			// Datagrams that all came at once, as after a stall, tell no pace.
			one.Arrived += min(float64(max(rx.Received.Count-1, 0))/max(rx.Received.Span, 1).Seconds(), float64(rx.Received.Count)/t.opt.Duration.Seconds())
		}
		one.Lost = datagram.Locate(max(one.Sent-received, 0), f.sender.Host.Sending, f.receiver.Host.Receiving)
		if direction == 0 {
			worse = one
		} else if one.LostShare() > worse.LostShare() {
			worse.Sent, worse.Lost = one.Sent, one.Lost
		}
		worse.Offered, worse.Arrived = min(worse.Offered, one.Offered), min(worse.Arrived, one.Arrived)
	}
	return worse
}

func describeSearch(s *datagram.Search, size, frame int64, wireRate float64, atCeiling SearchLimit) Throughput {
	rate := s.Rate()
	t := Throughput{
		FrameBytes: max(frame, minFrameBytes), DatagramBytes: size, PacketsPerSecond: rate, WireLimit: wireRate / wireBits(frame),
		WireRate: rate * wireBits(frame), IPRate: rate * 8 * float64(frame-ethernetBytes), LostPercent: 100 * s.Best().LostShare(),
		Limit: map[datagram.Limit]SearchLimit{
			datagram.LimitCeiling: atCeiling, datagram.LimitPath: SearchLimitPath, datagram.LimitLoss: SearchLimitLoss,
			datagram.LimitSender: SearchLimitSender, datagram.LimitReceiver: SearchLimitReceiver,
		}[s.Limit()],
	}
	// A NIC at line rate holds its sender back. A virtual one may far exceed its speed.
	if share := t.WireRate / wireRate; share > 0.99 && share < 1.01 {
		t.Limit = SearchLimitWire
	}
	for _, one := range s.Trials {
		t.Trials = append(t.Trials, Trial{
			Asked: one.Asked, Offered: one.Offered, Arrived: one.Arrived, Packets: one.Sent, Passed: s.Passed(one),
			LostInSender: one.Lost.Sender, LostOnPath: one.Lost.Path, LostInReceiver: one.Lost.Receiver,
		})
	}
	return t
}

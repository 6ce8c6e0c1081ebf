package bench

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt/internal/tool/printable"
)

// flow is one direction of a finished test.
type flow struct {
	opt              Options
	clientSends      bool
	sender, receiver *totals
	// first and end bound the indices of the direction's streams.
	first, end  int
	headerBytes int64 // of a datagram's frame
}

// conclude writes both ends' totals into the report, and returns the test's
// failure: the one given, or a disagreement between the ends.
func (t *test) conclude(local *totals, failure error) error {
	remote := t.remote
	if failure != nil {
		remote = &totals{Streams: local.Streams, Capacity: local.Capacity, Link: t.report.XDPUDT.Remote}
	}
	r, x := t.report, &t.report.XDPUDT
	x.Link, x.Remote = local.Link, remote.Link.printable()
	x.ByPath, x.RemoteByPath = local.Packets, remote.Packets
	x.Overlap = x.Overlap || t.isClient && remote.Overlap
	x.Latency = cmp.Or(local.Latency, remote.Latency)
	r.End.Streams = []StreamTotals{}
	r.End.CPU = cpuPercent(local, remote)

	if t.opt.Datagrams {
		t.concludeDatagrams(local, remote, failure == nil)
	} else {
		t.concludeStreams(local, remote, failure == nil)
	}
	if failure == nil && t.stopped == nil {
		failure = t.audit(local, remote)
		x.Verified = failure == nil && t.opt.Verify
	}
	return failure
}

func (t *test) concludeStreams(local, remote *totals, bothEnds bool) {
	r, x := t.report, &t.report.XDPUDT
	forward := t.flow(0, local, remote)
	r.End.SumSent, r.End.SumReceived = t.addStreams(forward)
	r.End.SenderCongestion, r.End.ReceiverCongestion = printable.Line(forward.sender.Controller), printable.Line(forward.receiver.Controller)
	if t.opt.Latency == LatencyIdle {
		idle := Transfer{End: local.Elapsed.Seconds(), Sender: t.isClient}.with(0)
		r.End.SumSent, r.End.SumReceived = idle, idle
		r.End.SumSent.Retransmits = new(int64)
	} else {
		x.Direction = forward.describe(0, bothEnds)
	}
	if t.opt.Bidir {
		back := t.flow(1, local, remote)
		sent, received := t.addStreams(back)
		r.End.SumSentBidirReverse, r.End.SumReceivedBidirReverse = &sent, &received
		x.BidirReverse = new(back.describe(1, bothEnds))
	}
}

// audit refuses to call a test good if its figures do not add up.
func (t *test) audit(local, remote *totals) error {
	if t.opt.Datagrams {
		return t.auditDatagrams(local, remote)
	}
	for i, s := range t.streams() {
		if here, there := local.Streams[i].Bytes, remote.Streams[i].Bytes; here != there {
			return fmt.Errorf("stream %d: the %s counted %d bytes, but the %s %d", s.socket(), t.role(), here, t.control.peer, there)
		}
	}
	if l := t.report.XDPUDT.Latency; t.opt.Latency != "" && (l == nil || l.Samples == 0) {
		return errors.New("no round trip was completed: run the test for longer")
	}
	return nil
}

func (t *test) flow(direction int, local, remote *totals) flow {
	f := flow{opt: t.opt, sender: local, receiver: remote, first: direction * t.opt.Streams, headerBytes: t.headerBytes()}
	f.end = min(f.first+t.opt.Streams, t.opt.dataStreams())
	if f.clientSends = t.opt.clientSends(f.first); f.clientSends != t.isClient {
		f.sender, f.receiver = remote, local
	}
	return f
}

// addStreams lists a direction's streams in the report, and returns their sums.
func (t *test) addStreams(f flow) (sumSent, sumReceived Transfer) {
	var sent, received []Transfer
	for i := f.first; i < f.end; i++ {
		s, tx, rx := t.conns[i], f.sender.Streams[i], f.receiver.Streams[i]
		// The receiver says where the warm-up ended, so that both ends count
		// the same bytes.
		transfer := func(st streamTotals) Transfer {
			return Transfer{Socket: s.socket(), End: st.Elapsed.Seconds(), Sender: s.sends}.with(max(st.Bytes-rx.WarmupBytes, 0))
		}
		both := StreamTotals{
			Sender: SenderTotals{
				Transfer: transfer(tx), MaxCwnd: tx.MaxCwnd, MaxPeerWindow: tx.MaxPeerWindow,
				MaxRTT: tx.MaxRTT, MinRTT: tx.MinRTT, MeanRTT: tx.meanRTT(),
			},
			Receiver: transfer(rx),
		}
		both.Sender.Retransmits = &tx.Resent
		t.report.End.Streams = append(t.report.End.Streams, both)
		sent, received = append(sent, both.Sender.Transfer), append(received, both.Receiver)
	}
	return sumTransfers(Transfer{}, sent), sumTransfers(Transfer{}, received)
}

// describe sums up a direction. Naming its bottleneck takes both ends' totals.
func (f flow) describe(direction int, bothEnds bool) Direction {
	d := Direction{HostDrops: f.sender.SendDrops + f.receiver.ReceiveDrops}
	var rtt extremes
	for i := f.first; i < f.end; i++ {
		tx := f.sender.Streams[i]
		d.count(tx.Packets, tx.Lost)
		d.HostDrops += f.receiver.Streams[i].BufferDrops
		rtt.RTTSum, rtt.RTTCount = rtt.RTTSum+tx.RTTSum, rtt.RTTCount+tx.RTTCount
	}
	d.RTT = rtt.meanRTT()
	d.Capacity = float64(cmp.Or(f.receiver.Capacity[direction], f.sender.Capacity[direction]))
	if bothEnds {
		d.Bottleneck, d.Evidence = f.bottleneck(d)
	}
	return d
}

func cpuPercent(local, remote *totals) *CPU {
	return &CPU{
		HostTotal: local.busyPercent(), HostUser: local.percent(local.CPU.User), HostSystem: local.percent(local.CPU.System),
		RemoteTotal: remote.busyPercent(), RemoteUser: remote.percent(remote.CPU.User), RemoteSystem: remote.percent(remote.CPU.System),
	}
}

func (t *totals) percent(d time.Duration) float64 {
	return 100 * float64(d) / float64(max(t.Elapsed, 1))
}

func (t *totals) busyPercent() float64 { return t.percent(t.CPU.User + t.CPU.System) }

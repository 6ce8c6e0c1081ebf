package bench

import (
	"cmp"
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt/internal/tool/datagram"
	"github.com/xdpudt/xdpudt/internal/tool/histogram"
	"github.com/xdpudt/xdpudt/internal/tool/printable"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// hostTotals is what one end of a datagram test knows beyond its streams.
type hostTotals struct {
	Sending   datagram.Drops `json:"sending"`
	Receiving datagram.Drops `json:"receiving"`
	// Interface is empty if its counters could not be read, and Speed zero if unknown.
	Interface string   `json:"interface"`
	Speed     float64  `json:"bits_per_second"`
	Variation *Latency `json:"variation"`
}

// datagramTotals is one end of a stream. The receiver says where the warm-up
// ended, so that both ends count the same datagrams.
type datagramTotals struct {
	// First and End bound the numbers that this end knows to have been sent.
	First    int64             `json:"first"`
	End      int64             `json:"end"`
	Paused   time.Duration     `json:"paused_ns"`
	Received datagram.Received `json:"received"`
}

func (t *test) hostTotals() *hostTotals {
	h, variation := new(hostTotals), new(histogram.Histogram)
	sending, receiving := t.tester.host.Drops()
	h.Sending, h.Receiving = sending.Sub(t.tester.sending), receiving.Sub(t.tester.receiving)
	h.Interface, h.Speed = t.tester.host.Interface()
	for _, s := range t.streams() {
		if !s.sends {
			s.receiver.AddVariation(variation)
		}
	}
	h.Variation = describeTimes(variation)
	return h
}

func (s *stream) datagramTotals() datagramTotals {
	if s.sends {
		return datagramTotals{First: s.base.sent.Count, End: s.last.sent.Count, Paused: s.last.sent.Paused - s.base.sent.Paused}
	}
	return datagramTotals{First: s.base.received.Expected, End: s.last.received.Expected, Received: s.last.received.Sub(s.base.received)}
}

// sampleDatagrams is sample in a datagram test.
func (s *stream) sampleDatagrams(sample Sample, was, now reading) Sample {
	if s.sends {
		sample.Datagrams = &Datagrams{Packets: now.sent.Count - was.sent.Count}
		sample.XDPUDT = datagramState(sample.Transfer, sample.Packets, 0)
		return sample
	}
	got := now.received.Sub(was.received)
	sample.Datagrams = arrived(got, got.Expected)
	sample.XDPUDT = datagramState(sample.Transfer, got.Count, got.Duplicates)
	return sample
}

// arrived describes what came of so many datagrams.
func arrived(got datagram.Received, sent int64) *Datagrams {
	d := &Datagrams{Packets: sent, Arrivals: &Arrivals{JitterMS: float64(got.Jitter) / 1e6, OutOfOrder: got.OutOfOrder}}
	d.lose(max(sent-got.Count, 0)) // an interval may get what the last one lacked
	return d
}

func (d *Datagrams) lose(packets int64) {
	d.LostPackets += packets
	d.LostPercent = 100 * float64(d.LostPackets) / float64(max(d.Packets, 1))
}

func datagramState(t Transfer, moved, duplicates int64) PathState {
	p := PathState{DatagramRate: &DatagramRate{Duplicates: duplicates}}
	if t.Seconds > 0 {
		p.PacketsPerSecond = float64(moved) / t.Seconds
	}
	if p.Packets = t.Packets; t.Arrivals != nil {
		p.LostPackets, p.LostPercent = t.LostPackets, t.LostPercent
	}
	return p
}

// sumDatagrams adds up streams, with the mean of their jitter as in iperf3. It
// returns nil for those of a stream test.
func sumDatagrams(transfers []Transfer) (sum *Datagrams) {
	for _, t := range transfers {
		if t.Datagrams == nil {
			return nil
		}
		sum = cmp.Or(sum, new(Datagrams))
		if sum.Packets += t.Packets; t.Arrivals != nil {
			sum.Arrivals = cmp.Or(sum.Arrivals, new(Arrivals))
			sum.JitterMS += t.JitterMS / float64(len(transfers))
			sum.OutOfOrder += t.OutOfOrder
			sum.lose(t.LostPackets)
		}
	}
	return sum
}

// concludeDatagrams fills in the report's totals. Without bothEnds the peer's side
// repeats this end's figures, and a sender knows of no arrival and no loss.
func (t *test) concludeDatagrams(local, remote *totals, bothEnds bool) {
	end, x := &t.report.End, &t.report.XDPUDT
	end.Sum, end.SumSent, end.SumReceived, x.Direction = t.addDatagrams(t.flow(0, local, remote), bothEnds)
	if t.opt.Bidir {
		sum, sent, received, d := t.addDatagrams(t.flow(1, local, remote), bothEnds)
		end.SumBidirReverse, end.SumSentBidirReverse, end.SumReceivedBidirReverse, x.BidirReverse = sum, &sent, &received, &d
	}
}

// addDatagrams lists a direction's streams in the report, and returns their sums.
func (t *test) addDatagrams(f flow, bothEnds bool) (sum *Transfer, sumSent, sumReceived Transfer, d Direction) {
	var sent, received []Transfer
	var count, duplicates int64
	known := bothEnds || f.clientSends != t.isClient
	for i := f.first; i < f.end; i++ {
		s, tx, rx := t.conns[i], f.sender.Streams[i], f.receiver.Streams[i]
		packets, got := max(tx.Datagrams.End-rx.Datagrams.First, 0), rx.Datagrams.Received
		out := Transfer{Socket: s.socket(), End: tx.Elapsed.Seconds(), Sender: true}.with(packets * f.opt.BlockBytes)
		in := Transfer{Socket: s.socket(), End: max(tx.Elapsed, got.Span).Seconds()}.with(got.Bytes)
		out.Datagrams, in.Datagrams = &Datagrams{Packets: packets, Arrivals: new(Arrivals)}, &Datagrams{Arrivals: new(Arrivals)}
		if known {
			in.Datagrams = arrived(got, packets)
		}
		t.report.End.Streams = append(t.report.End.Streams, StreamTotals{
			Sender: SenderTotals{Transfer: out}, Receiver: in, UDP: bothSides(out, in, s.sends),
		})
		sent, received = append(sent, out), append(received, in)
		count, duplicates = count+got.Count, duplicates+got.Duplicates
	}
	sumSent, sumReceived = sumTransfers(Transfer{}, sent), sumTransfers(Transfer{}, received)
	d.PathState = datagramState(sumReceived, count, duplicates)
	d.RTT = t.control.conn.Stats().MinRTT.Microseconds()
	if bothEnds {
		f.account(&d, sumSent, count)
	}
	return bothSides(sumSent, sumReceived, f.clientSends == t.isClient), sumSent, sumReceived, d
}

// bothSides is iperf3's blend: what was sent, with what the receiver saw of it.
func bothSides(sent, received Transfer, sends bool) *Transfer {
	sent.Datagrams, sent.Sender = &Datagrams{Packets: sent.Packets, Arrivals: received.Arrivals}, sends
	return &sent
}

// account says where a direction's datagrams went, and what held it back.
func (f flow) account(d *Direction, sent Transfer, received int64) {
	from, to := f.sender.Host, f.receiver.Host
	lost := datagram.Locate(d.LostPackets, from.Sending, to.Receiving)
	d.HostDrops = lost.Sender + lost.Receiver
	d.DatagramTotals = &DatagramTotals{
		SentPerSecond: datagramState(sent, sent.Packets, 0).PacketsPerSecond, Received: received,
		LostInSender: lost.Sender, LostOnPath: lost.Path, LostInReceiver: lost.Receiver,
		SenderDrops: hostDrops(from, from.Sending), ReceiverDrops: hostDrops(to, to.Receiving),
		DelayVariation: to.Variation,
	}
	var paused time.Duration
	for _, s := range f.sender.Streams[f.first:f.end] {
		paused = max(paused, s.Datagrams.Paused)
	}
	// A count of datagrams may leave every stream but one a datagram short.
	evenedOut := 1 + float64(f.opt.Streams-1)/float64(max(sent.Packets, 1))
	// The text avoids the words by which scripts pick out iperf3's totals.
	sender, receiver := roleName(f.clientSends), roleName(!f.clientSends)
	switch lossy := d.LostPercent >= noticeableLoss; {
	case received == 0 && lost.Path > d.HostDrops:
		d.Bottleneck, d.Evidence = BottleneckPath, "nothing arrived; if the path's MTU is less than the hosts', lower -l"
	case lossy && lost.Path > d.HostDrops:
		d.Bottleneck, d.Evidence = BottleneckPath, fmt.Sprintf("it lost %d of %d datagrams", lost.Path, sent.Packets)
	case lossy:
		d.Bottleneck, d.Evidence = BottleneckHostDrops,
			fmt.Sprintf("of %d datagrams the %s dropped %d and the %s %d", sent.Packets, sender, lost.Sender, receiver, lost.Receiver)
	case paused > 0:
		d.Bottleneck, d.Evidence = BottleneckPath, fmt.Sprintf("the server paused for %s, as it heard nothing from the client", units.FormatDuration(paused))
	case f.reached(sent.BitsPerSecond * evenedOut):
		d.Bottleneck, d.Evidence = BottleneckApplication, rateEvidence
	case from.Speed > 0 && d.SentPerSecond*wireBits(f.opt.BlockBytes+f.headerBytes) >= nearlyAll*from.Speed:
		d.Bottleneck, d.Evidence = BottleneckPath, fmt.Sprintf("it filled the %s's link of %s", sender, units.FormatRate(from.Speed))
	default:
		d.Bottleneck, d.Evidence = BottleneckCPU, fmt.Sprintf("the %s could not send faster, and used %.0f%% of a core", sender, f.sender.busyPercent())
	}
}

func hostDrops(h *hostTotals, d datagram.Drops) HostDrops {
	return HostDrops{Socket: d.Socket, Interface: printable.Line(h.Interface), Driver: d.Driver, Missed: d.Missed}
}

// auditDatagrams refuses to call a test good if a datagram was damaged or made up.
func (t *test) auditDatagrams(local, remote *totals) error {
	for i, s := range t.streams() {
		tx, rx := local.Streams[i].Datagrams, remote.Streams[i].Datagrams
		if !s.sends {
			tx, rx = rx, tx
		}
		if rx.Received.Corrupt > 0 {
			return fmt.Errorf("stream %d: verification failed: %d datagrams differ from what was sent", s.socket(), rx.Received.Corrupt)
		}
		if rx.End != tx.End {
			return fmt.Errorf("stream %d: datagram %d arrived, but only %d were sent", s.socket(), rx.End, tx.End)
		}
	}
	return nil
}

package bench

import (
	"fmt"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

const (
	// busyPercent of a core per stream counts as all that a stream can get.
	busyPercent = 90
	// nearlyAll of a rate is what a stream that is held by nothing else reaches.
	nearlyAll = 0.95
	// noticeableLoss, in percent, is enough to steer a congestion controller.
	noticeableLoss = 0.05
	// smallBlockBytes is where the cost of a write outweighs that of its bytes.
	smallBlockBytes = 4 << 10

	rateEvidence = "it got the rate that -b asked for"
)

// bottleneck names what held a direction back, from the time that its senders
// spent under each limit. The text avoids the words "sender" and "receiver",
// by which scripts pick out iperf3's totals.
func (f flow) bottleneck(d Direction) (Bottleneck, string) {
	limit, percent := f.dominantLimit()
	from, to := roleName(f.clientSends), roleName(!f.clientSends)
	held := fmt.Sprintf("%.0f%% of the time", percent)
	lossy := d.LostPercent >= noticeableLoss
	if f.reached(f.bitsPerSecond()) {
		return BottleneckApplication, rateEvidence
	}
	switch limit {
	case xdpudt.LimitRateCap:
		return BottleneckApplication, "held to the rate asked for (-b) " + held
	case xdpudt.LimitCPU:
		return BottleneckCPU, fmt.Sprintf("the %s could not send faster %s", from, held)
	case xdpudt.LimitApplication:
		if f.opt.BlockBytes < smallBlockBytes {
			return BottleneckApplication, fmt.Sprintf("writes of %s (-l) left nothing to send %s", units.FormatSize(f.opt.BlockBytes), held)
		}
		if f.opt.Rate == 0 && f.saturated(f.sender) {
			return BottleneckCPU, busyEvidence(from, f.sender)
		}
		return BottleneckApplication, fmt.Sprintf("the %s had nothing to send %s", from, held)
	case xdpudt.LimitPeerWindow:
		if f.opt.WindowBytes == 0 && f.saturated(f.receiver) {
			return BottleneckCPU, busyEvidence(to, f.receiver)
		}
		return BottleneckWindow, "the buffers (-w) were full " + held
	}
	// The controller held back. A host that cannot keep up looks to it like a
	// path: it queues packets, or drops them.
	switch {
	case lossy && 2*d.HostDrops >= d.LostPackets:
		return BottleneckHostDrops, fmt.Sprintf("the hosts dropped %d packets themselves, and %d were lost in all", d.HostDrops, d.LostPackets)
	case !lossy && f.saturated(f.receiver):
		return BottleneckCPU, busyEvidence(to, f.receiver)
	case !lossy && f.saturated(f.sender):
		return BottleneckCPU, busyEvidence(from, f.sender)
	}
	return BottleneckPath, fmt.Sprintf("congestion control set the pace %s, with %.2f%% loss", held, d.LostPercent)
}

func (f flow) dominantLimit() (limit xdpudt.Limit, percent float64) {
	var sum xdpudt.LimitTimes
	for _, s := range f.sender.Streams[f.first:f.end] {
		sum.Application += s.Limited.Application
		sum.PeerWindow += s.Limited.PeerWindow
		sum.Congestion += s.Limited.Congestion
		sum.RateCap += s.Limited.RateCap
		sum.CPU += s.Limited.CPU
	}
	longest := max(sum.Application, sum.PeerWindow, sum.Congestion, sum.RateCap, sum.CPU)
	all := sum.Application + sum.PeerWindow + sum.Congestion + sum.RateCap + sum.CPU
	return sum.Dominant(), 100 * float64(longest) / float64(max(all, 1))
}

func (f flow) bitsPerSecond() (sum float64) {
	for _, s := range f.receiver.Streams[f.first:f.end] {
		sum += Transfer{End: s.Elapsed.Seconds()}.with(s.Bytes - s.WarmupBytes).BitsPerSecond
	}
	return sum
}

// reached reports whether a rate is all that the streams together were asked for.
func (f flow) reached(bitsPerSecond float64) bool {
	return f.opt.Rate > 0 && bitsPerSecond >= nearlyAll*float64(f.opt.Rate)*float64(f.opt.Streams)
}

func (f flow) saturated(end *totals) bool {
	return !end.Spins && end.busyPercent() >= busyPercent*float64(max(min(end.CPUs, f.opt.Streams), 1))
}

func busyEvidence(role string, end *totals) string {
	return fmt.Sprintf("the %s used %.0f%% of a core", role, end.busyPercent())
}

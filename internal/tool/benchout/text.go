package benchout

import (
	"fmt"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// The text has iperf3's lines and columns, with ours after them. Scripts pick
// out iperf3's by "bits/sec", "sender" and "receiver", so what we add avoids
// those words.

const textRule = "- - - - - - - - - - - - - - - - - - - - - - - - -\n"

// Text is all the text of a test.
func (o *Options) Text(r *bench.Report) string {
	var b strings.Builder
	b.WriteString(o.startText(r))
	for i := range r.Intervals {
		b.WriteString(o.intervalText(r, &r.Intervals[i]))
	}
	b.WriteString(o.endText(r))
	return b.String()
}

func isServerReport(r *bench.Report) bool { return r.Start.AcceptedConnection.Host != "" }

func isIdleLatency(r *bench.Report) bool { return r.XDPUDT.LatencyMode == bench.LatencyIdle }

// DescribeLink says what carried one end's packets.
func DescribeLink(l bench.Link) string {
	text := "kernel UDP"
	if l.Path == xdpudt.PathXDP {
		text = fmt.Sprintf("AF_XDP in %s mode", l.XDPMode)
	}
	if l.FallbackReason != "" && l.Path == xdpudt.PathXDP {
		text += fmt.Sprintf(" but partly NOT AF_XDP (%s)", l.FallbackReason)
	} else if l.FallbackReason != "" {
		text += fmt.Sprintf(" and NOT AF_XDP (%s)", l.FallbackReason)
	}
	return text
}

func (o *Options) startText(r *bench.Report) string {
	var b strings.Builder
	s, test := r.Start, r.Start.TestStart
	if o.Verbose {
		fmt.Fprintf(&b, "%s\n%s\nTime: %s\n      Cookie: %s\n", s.Version, s.SystemInfo, s.Timestamp.Time, s.Cookie)
	}
	if o.Verbose && !isDatagrams(r) {
		fmt.Fprintf(&b, "      UDT MSS: %d\n", s.MSS+s.DefaultMSS)
	}
	if isServerReport(r) {
		fmt.Fprintf(&b, "Accepted connection from %s, port %d\n", s.AcceptedConnection.Host, s.AcceptedConnection.Port)
	}
	for _, c := range s.Connected {
		fmt.Fprintf(&b, "[%3d] local %s port %d connected to %s port %d\n", c.Socket, c.LocalHost, c.LocalPort, c.RemoteHost, c.RemotePort)
	}
	fmt.Fprintf(&b, "Transport: %s here, %s there\n", DescribeLink(r.XDPUDT.Link), DescribeLink(r.XDPUDT.Remote))
	if r.XDPUDT.Search != nil {
		return b.String() + searchHeading(r)
	}
	if o.Verbose {
		fmt.Fprintf(&b, "Starting Test: protocol: %s, %d streams, %d byte blocks, omitting %g seconds, %s\n",
			test.Protocol, test.NumStreams, test.BlockBytes, test.Omit, describeEnd(test))
	}
	switch {
	case isIdleLatency(r):
	case isDatagrams(r):
		b.WriteString(datagramHeading(r))
	case test.Bidir == 1 || (test.Reverse == 1) == isServerReport(r):
		b.WriteString(heading(r) + "         Retr  Cwnd             RTT    Loss      Capacity\n")
	default:
		b.WriteString(heading(r) + "              RTT    Loss      Capacity\n")
	}
	return b.String()
}

func describeEnd(test bench.TestStart) string {
	switch {
	case test.Bytes > 0:
		return fmt.Sprintf("%d bytes to send", test.Bytes)
	case test.Blocks > 0:
		return fmt.Sprintf("%d blocks to send", test.Blocks)
	}
	return fmt.Sprintf("%g second test", test.Duration)
}

func heading(r *bench.Report) string {
	role := ""
	if r.Start.TestStart.Bidir == 1 {
		role = "[Role]"
	}
	return "[ ID]" + role + " Interval           Transfer     Bitrate"
}

// transferText is the columns that begin every row.
func (o *Options) transferText(r *bench.Report, t bench.Transfer) string {
	id := "[SUM]"
	if t.Socket != 0 {
		id = fmt.Sprintf("[%3d]", t.Socket)
	}
	if r.Start.TestStart.Bidir == 1 {
		way, end := "RX", "C"
		if t.Sender {
			way = "TX"
		}
		if isServerReport(r) {
			end = "S"
		}
		id += "[" + way + "-" + end + "]"
	}
	return fmt.Sprintf("%s %6.2f-%-6.2f sec  %s  %s", id, t.Start, t.End, units.PaddedSize(t.Bytes), o.Format.Rate(t.BitsPerSecond))
}

func (o *Options) intervalText(r *bench.Report, i *bench.Interval) string {
	var b strings.Builder
	omitted := ""
	if i.Sum.Omitted {
		omitted = "  (omitted)"
	}
	row := func(s bench.Sample) {
		if s.Datagrams != nil {
			b.WriteString(o.datagramRow(r, s) + omitted + "\n")
			return
		}
		sending := ""
		switch {
		case s.SenderState != nil:
			sending = fmt.Sprintf("  %3d   %s", *s.Retransmits, units.PaddedSize(s.Cwnd))
		case s.Retransmits != nil:
			sending = fmt.Sprintf("  %3d%14s", *s.Retransmits, "")
		case r.Start.TestStart.Bidir == 1:
			sending = strings.Repeat(" ", 19)
		}
		fmt.Fprintf(&b, "%s%s %9s %6.2f%% %13s%s\n", o.transferText(r, s.Transfer), sending,
			FormatRTT(s.XDPUDT.RTT), s.XDPUDT.LostPercent, FormatCapacity(s.XDPUDT.Capacity), omitted)
	}
	perDirection := r.Start.TestStart.NumStreams
	if perDirection > 1 && (i.Sum.Start > 0 || !i.Sum.Omitted && r.Start.TestStart.Omit > 0) {
		b.WriteString(textRule)
	}
	for n, s := range i.Streams {
		row(s)
		switch {
		case perDirection == 1:
		case n+1 == perDirection:
			row(i.Sum)
		case n+1 == 2*perDirection:
			row(*i.SumBidirReverse)
		}
	}
	if l := i.XDPUDT.Latency; l != nil {
		fmt.Fprintf(&b, "[RTT] %6.2f-%-6.2f sec  %s%s\n", i.Sum.Start, i.Sum.End, latencyText(l), omitted)
	}
	return b.String()
}

func (o *Options) endText(r *bench.Report) string {
	end, x := r.End, r.XDPUDT
	if x.Search != nil {
		return searchEpilogue(r)
	}
	if end.CPU == nil {
		return "" // the test never ran
	}
	var b strings.Builder
	b.WriteString(textRule)
	o.writeTotals(&b, r)
	if o.Verbose {
		fmt.Fprintf(&b, "CPU Utilization: local %.1f%% (%.1f%%u/%.1f%%s), remote %.1f%% (%.1f%%u/%.1f%%s)\n",
			end.CPU.HostTotal, end.CPU.HostUser, end.CPU.HostSystem, end.CPU.RemoteTotal, end.CPU.RemoteUser, end.CPU.RemoteSystem)
		if !isDatagrams(r) {
			fmt.Fprintf(&b, "snd_tcp_congestion %s\nrcv_tcp_congestion %s\n", end.SenderCongestion, end.ReceiverCongestion)
		}
		fmt.Fprintf(&b, "Timestamps: %s here, %s there\n", x.Timestamps, x.Remote.Timestamps)
	}
	b.WriteString(o.packetsText("here", x.Link, x.ByPath) + o.packetsText("there", x.Remote, x.RemoteByPath))
	if x.Latency != nil {
		fmt.Fprintf(&b, "Latency (%s): %s\n", x.LatencyMode, latencyText(x.Latency))
	}
	b.WriteString(remarks(r))
	if x.BidirReverse == nil {
		b.WriteString(directionText("", x.Direction))
	} else {
		b.WriteString(directionText(" to the server", x.Direction) + directionText(" to the client", *x.BidirReverse))
	}
	return b.String()
}

func remarks(r *bench.Report) (text string) {
	switch {
	case r.XDPUDT.Verified && isDatagrams(r):
		text = "Verified: every datagram that arrived was as it was sent\n"
	case r.XDPUDT.Verified:
		text = "Verified: every byte arrived as it was sent\n"
	}
	if r.XDPUDT.Overlap {
		text += "Overlap: the server ran another test at the same time, which may have lowered these figures\n"
	}
	return text
}

func (o *Options) writeTotals(b *strings.Builder, r *bench.Report) {
	end, perDirection := r.End, r.Start.TestStart.NumStreams
	pair := func(sent, received bench.Transfer, _ bool) {
		fmt.Fprintf(b, "%s  %3d             sender\n", o.transferText(r, sent), *sent.Retransmits)
		fmt.Fprintf(b, "%s                  receiver\n", o.transferText(r, received))
	}
	if isDatagrams(r) {
		b.WriteString(heading(r) + lossColumns + "\n")
		pair = func(sent, received bench.Transfer, sends bool) {
			b.WriteString(o.datagramTotals(r, sent, received, sends))
		}
	} else if len(end.Streams) > 0 {
		b.WriteString(heading(r) + "         Retr\n")
	}
	for n, s := range end.Streams {
		sends := s.UDP != nil && s.UDP.Sender
		pair(s.Sender.Transfer, s.Receiver, sends)
		switch {
		case perDirection == 1:
		case n+1 == perDirection:
			pair(end.SumSent, end.SumReceived, sends)
		case n+1 == 2*perDirection:
			pair(*end.SumSentBidirReverse, *end.SumReceivedBidirReverse, sends)
		}
	}
}

// packetsText corrects the line before the test, if an end's packets did not all
// take the way that it named.
func (o *Options) packetsText(end string, l bench.Link, p bench.PathPackets) string {
	switch {
	case l.FallbackReason != "":
		return fmt.Sprintf("Transport %s, in the end: %s\n", end, DescribeLink(l))
	case o.Verbose && l.Path == xdpudt.PathXDP && p != bench.PathPackets{}:
		return fmt.Sprintf("Packets %s: %d out and %d in by AF_XDP, %d out and %d in by the kernel\n",
			end, p.SentXDP, p.ReceivedXDP, p.SentKernel, p.ReceivedKernel)
	}
	return ""
}

func directionText(way string, d bench.Direction) string {
	if d.Bottleneck == "" {
		return ""
	}
	if d.DatagramTotals != nil {
		return datagramText(way, d)
	}
	return fmt.Sprintf("Path%s: RTT %s, loss %.2f%%, capacity %s, %d packets dropped by the hosts\nBottleneck%[1]s: %[6]s (%s)\n",
		way, FormatRTT(d.RTT), d.LostPercent, FormatCapacity(d.Capacity), d.HostDrops, d.Bottleneck, d.Evidence)
}

func latencyText(l *bench.Latency) string {
	if l.Samples == 0 {
		return "no round trips"
	}
	return fmt.Sprintf("%d round trips, min %s, %s", l.Samples, formatMicros(l.Min), percentilesText(l))
}

func formatMicros(micros float64) string { return units.FormatDuration(time.Duration(micros * 1e3)) }

func percentilesText(l *bench.Latency) string {
	f := formatMicros
	return fmt.Sprintf("p50 %s, p90 %s, p99 %s, p99.9 %s, max %s", f(l.P50), f(l.P90), f(l.P99), f(l.P999), f(l.Max))
}

// FormatRTT prints a round trip, where zero is unknown.
func FormatRTT(micros int64) string {
	if micros == 0 {
		return "-"
	}
	return units.FormatDuration(time.Duration(micros) * time.Microsecond)
}

// FormatCapacity prints an estimate, where zero is unknown.
func FormatCapacity(bitsPerSecond float64) string {
	if bitsPerSecond == 0 {
		return "unknown"
	}
	return units.FormatRate(bitsPerSecond)
}

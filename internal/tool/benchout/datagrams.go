package benchout

import (
	"fmt"
	"strings"

	"github.com/xdpudt/xdpudt/bench"
)

const lossColumns = "         Jitter    Lost/Total Datagrams"

func isDatagrams(r *bench.Report) bool { return r.Start.TestStart.Protocol == "UDP" }

func datagramHeading(r *bench.Report) string {
	if test := r.Start.TestStart; test.Bidir == 0 && (test.Reverse == 1) == isServerReport(r) {
		return heading(r) + "         Total Datagrams\n"
	}
	return heading(r) + lossColumns + "\n"
}

func lossText(d *bench.Datagrams) string {
	// Two digits, as in iperf3, which however prints a total loss as 1e+02.
	percent := strings.Replace(fmt.Sprintf("%.2g", d.LostPercent), "1e+02", "100", 1)
	return fmt.Sprintf("%5.3f ms  %d/%d (%s%%)", d.JitterMS, d.LostPackets, d.Packets, percent)
}

func (o *Options) datagramRow(r *bench.Report, s bench.Sample) string {
	counts := fmt.Sprint(s.Packets)
	if s.Arrivals != nil {
		counts = lossText(s.Datagrams)
	} else if r.Start.TestStart.Bidir == 1 {
		counts = strings.Repeat(" ", 10) + counts
	}
	return fmt.Sprintf("%s  %s  %.0f pps", o.transferText(r, s.Transfer), counts, s.XDPUDT.PacketsPerSecond)
}

// datagramTotals is the two rows of a stream or a sum, of which this end sends or receives both.
func (o *Options) datagramTotals(r *bench.Report, sent, received bench.Transfer, sends bool) (text string) {
	sent.Sender, received.Sender = sends, sends
	text = fmt.Sprintf("%s  %s  sender\n", o.transferText(r, sent), lossText(sent.Datagrams))
	if received.OutOfOrder > 0 {
		id, _, _ := strings.Cut(o.transferText(r, received), "]")
		text += fmt.Sprintf("%s] %4.1f-%4.1f sec  %d datagrams received out-of-order\n", id, received.Start, received.End, received.OutOfOrder)
	}
	return text + fmt.Sprintf("%s  %s  receiver\n", o.transferText(r, received), lossText(received.Datagrams))
}

func datagramText(way string, d bench.Direction) string {
	text := fmt.Sprintf("Datagrams%s: %.0f a second sent, %.0f a second arrived, %d duplicates\n", way, d.SentPerSecond, d.PacketsPerSecond, d.Duplicates)
	text += fmt.Sprintf("Lost%s: %d on the path, %d in the sending host%s, %d in the receiving host%s\n",
		way, d.LostOnPath, d.LostInSender, dropsText(d.SenderDrops), d.LostInReceiver, dropsText(d.ReceiverDrops))
	if v := d.DelayVariation; v != nil && v.Samples > 0 {
		text += fmt.Sprintf("Delay variation%s: %s\n", way, percentilesText(v))
	}
	return text + fmt.Sprintf("Bottleneck%s: %s (%s)\n", way, d.Bottleneck, d.Evidence)
}

func dropsText(d bench.HostDrops) string {
	switch {
	case d.Interface == "":
		return " (interface not read)"
	case d.Socket+d.Driver+d.Missed == 0:
		return ""
	}
	return fmt.Sprintf(" (sockets dropped %d; %s dropped %d and missed %d)", d.Socket, d.Interface, d.Driver, d.Missed)
}

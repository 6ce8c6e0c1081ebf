package benchout

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

const (
	searchColumns = "%5s  %10s  %13s  %13s  %7s  %-*s  %s\n"
	barCells      = 20
	// shareWidth is a bar, its brackets and a percentage.
	shareWidth = barCells + 9
)

// limitNotes explain the limits under which the figure is not the path's rate.
var limitNotes = []struct {
	limit bench.SearchLimit
	note  string
}{
	{bench.SearchLimitSender, "it could not send faster, or dropped datagrams itself. The path may carry more: try -P, and --dev where it is not in use."},
	{bench.SearchLimitReceiver, "it dropped datagrams that the path had delivered. The path may carry more: try -P, and --dev where it is not in use."},
	{bench.SearchLimitServer, "the server allows no more (--server-bitrate-limit). The path may carry more."},
	{bench.SearchLimitLoss, "the path loses datagrams well below the rate that it can deliver. To allow for that, use --search=1% or the like."},
}

func searchHeading(r *bench.Report) string {
	return fmt.Sprintf("Searching for the highest rate with at most %g%% loss, in trials of %g s\n", r.XDPUDT.Search.LossPercent, r.Start.TestStart.Duration) +
		fmt.Sprintf(searchColumns, "Frame", "Frames/s", "On the wire", "IP packets", "Loss", shareWidth, "Of the wire's limit", "Limited by")
}

func (o *Options) searchRow(t *bench.Throughput) (text string) {
	if o.Verbose {
		for _, trial := range t.Trials {
			text += fmt.Sprintf("       trial at %.0f/s: %.0f/s arrived; of %d lost %d on the path, %d in the sending and %d in the receiving host\n",
				trial.Offered, trial.Arrived, trial.Packets, trial.LostOnPath, trial.LostInSender, trial.LostInReceiver)
		}
	}
	share := "unknown (give -b)"
	if t.WireLimit > 0 {
		part := t.PacketsPerSecond / t.WireLimit
		cells := int(math.Round(min(max(part, 0), 1) * barCells))
		share = fmt.Sprintf("[%-*s] %5.1f%%", barCells, strings.Repeat("#", cells), 100*part)
	}
	rate := fmt.Sprintf("%.0f", t.PacketsPerSecond)
	if t.PacketsPerSecond == 0 {
		rate = "none"
	}
	return text + fmt.Sprintf(searchColumns, fmt.Sprint(t.FrameBytes), rate, units.FormatRate(t.WireRate), units.FormatRate(t.IPRate),
		fmt.Sprintf("%.3f%%", t.LostPercent), shareWidth, share, t.Limit)
}

func searchEpilogue(r *bench.Report) (text string) {
	s := r.XDPUDT.Search
	if s.WireRate > 0 && len(s.Frames) > 0 {
		source := "the slower interface's speed; -b gives another"
		if r.Start.TargetBitrate > 0 {
			source = "-b"
		}
		text = fmt.Sprintf("The wire's limit: Ethernet at %s (%s)\n", units.FormatRate(s.WireRate), source)
	}
	for _, n := range limitNotes {
		if slices.ContainsFunc(s.Frames, func(t bench.Throughput) bool { return t.Limit == n.limit }) {
			text += fmt.Sprintf("Limited by %s: %s\n", n.limit, n.note)
		}
	}
	return text + remarks(r)
}

// plotSearch draws frames a second against their size, as RFC 2544 asks.
func plotSearch(r *bench.Report) chart.Chart {
	s := r.XDPUDT.Search
	found := chart.Series{Name: fmt.Sprintf("at most %g%% loss", s.LossPercent), Style: chart.LinePoints}
	hosts := chart.Series{Name: "a host was the limit", Style: chart.Scatter}
	wire := chart.Series{Name: "wire's limit at " + units.FormatRate(s.WireRate), Style: chart.Reference}
	add := func(to *chart.Series, t bench.Throughput, y float64) {
		to.X, to.Y = append(to.X, float64(t.FrameBytes)), append(to.Y, y/1e3)
	}
	for _, t := range s.Frames {
		add(&found, t, t.PacketsPerSecond)
		if t.WireLimit > 0 {
			add(&wire, t, t.WireLimit)
		}
		if t.Limit == bench.SearchLimitSender || t.Limit == bench.SearchLimitReceiver || t.Limit == bench.SearchLimitServer {
			add(&hosts, t, t.PacketsPerSecond)
		}
	}
	if len(wire.X) == 1 {
		wire = chart.Level(wire.Name, wire.Y[0], wire.X[0]/2, wire.X[0]*2)
	}
	return chart.Chart{
		Title: cmp.Or(r.Title, "Throughput to "+r.Start.ConnectingTo.Host),
		X:     chart.Axis{Label: "Frame size (bytes)", Log: true}, Y: chart.Axis{Label: "Thousands of frames a second", Log: true},
		Series: slices.DeleteFunc([]chart.Series{found, hosts, wire}, func(s chart.Series) bool { return len(s.X) == 0 }),
	}
}

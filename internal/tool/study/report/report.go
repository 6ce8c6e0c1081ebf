// Package report presents an analysed study, as one self-contained HTML page
// or as a table for the terminal.
package report

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
	"github.com/xdpudt/xdpudt/internal/tool/study/analysis"
	"github.com/xdpudt/xdpudt/internal/tool/study/effect"
	"github.com/xdpudt/xdpudt/internal/tool/study/samples"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

//go:embed report.html
var pageText string

var pageTemplate = template.Must(template.New("report").Funcs(template.FuncMap{"svg": inlineSVG}).Parse(pageText))

type page struct {
	*analysis.Study
	Title, Capacity        string
	Emulated               bool
	Advice                 analysis.Recommendation
	Command                string
	Estimates, Gaps, Costs []chart.Chart
	Omitted                int // settings that only the tables show
	EstimateTables         []table
	CostTable              table
	Effect                 *effect.Result
	EffectCharts           []chart.Chart
	EffectTable            table
	Machine                [][2]string
}

// WriteHTML writes the page. Without simulated, it leaves that section out.
func WriteHTML(w io.Writer, s *analysis.Study, simulated *effect.Result) error {
	p := page{
		Study: s, Title: title(s), Emulated: s.Origin == samples.OriginEmulated,
		Advice: s.Recommend(), CostTable: costTable(s), Machine: machine(s), Effect: simulated,
		Omitted: max(len(s.Settings)-maxPlotted, 0),
	}
	if s.Reference > 0 {
		p.Capacity = units.FormatRate(s.Reference)
	}
	p.Command = command(s, p.Advice.Setting)
	p.Estimates, p.Gaps, p.Costs = charts(s)
	for _, clock := range s.Clocks {
		p.EstimateTables = append(p.EstimateTables, estimateTable(s, clock))
	}
	if simulated != nil {
		p.EffectCharts, p.EffectTable = effectCharts(simulated), effectTable(simulated)
	}
	return pageTemplate.Execute(w, p)
}

// inlineSVG can vouch for its result because the SVG writer escapes all text.
func inlineSVG(c chart.Chart) (template.HTML, error) {
	var svg strings.Builder
	err := c.WriteSVG(&svg)
	return template.HTML(svg.String()), err
}

func title(s *analysis.Study) string {
	switch {
	case s.Origin == samples.OriginEmulated:
		return "Interrupt coalescence on an emulated wire"
	case s.Origin == samples.OriginCapture:
		return "Interrupt coalescence in a packet capture"
	case s.Device != "" && s.Host != "":
		return fmt.Sprintf("Interrupt coalescence on %s of %s", s.Device, s.Host)
	default:
		return "Interrupt coalescence"
	}
}

var plainWord = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)

// command is the shell line that applies a setting to the study's NIC. An odd
// device name is left for the reader to fill in.
func command(s *analysis.Study, setting *analysis.Setting) string {
	if setting == nil || s.Origin != samples.OriginNIC {
		return ""
	}
	run, device := setting.Runs[0], "DEVICE"
	if plainWord.MatchString(s.Device) {
		device = s.Device
	}
	driver, _, _ := strings.Cut(s.Driver, " ") // the firmware follows
	adaptiveUsecs, switchless := nic.AdaptiveUsecs(driver)
	switch {
	case run.Adaptive.Value != 0 && switchless:
		return fmt.Sprintf("ethtool -C %s rx-usecs %d", device, adaptiveUsecs)
	case run.Adaptive.Value != 0:
		return fmt.Sprintf("ethtool -C %s adaptive-rx on", device)
	case !run.RxUsecs.Valid:
		return ""
	case triedAdaptive(s) && !switchless: // a driver without the knob would refuse the whole command
		return fmt.Sprintf("ethtool -C %s adaptive-rx off %s", device, setting.Name)
	default:
		return fmt.Sprintf("ethtool -C %s %s", device, setting.Name)
	}
}

func triedAdaptive(s *analysis.Study) bool {
	return slices.ContainsFunc(s.Settings, func(c *analysis.Setting) bool { return c.Runs[0].Adaptive.Value != 0 })
}

func machine(s *analysis.Study) (rows [][2]string) {
	for _, row := range [][2]string{
		{"Started", s.Started},
		{"Host", s.Host},
		{"System", s.Kernel},
		{"CPU", s.CPU},
		{"Device", s.Device},
		{"Driver", s.Driver},
		{"Received by", s.Via},
		{"Sender", s.Peer},
		{"xdpudt", s.Version},
		{"Packets analysed", fmt.Sprint(s.Packets)},
	} {
		if row[1] != "" {
			rows = append(rows, row)
		}
	}
	return rows
}

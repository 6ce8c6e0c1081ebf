package report

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/html"

	"github.com/xdpudt/xdpudt/internal/tool/study/analysis"
	"github.com/xdpudt/xdpudt/internal/tool/study/effect"
	"github.com/xdpudt/xdpudt/internal/tool/study/samples"
)

func studyOf(t *testing.T, h samples.Header, runs ...samples.Run) *analysis.Study {
	t.Helper()
	var packets []samples.Packet
	for i := range time.Duration(64) {
		packets = append(packets, samples.Packet{Number: uint64(i), Bytes: 1500, Kernel: 1 + i*12*time.Microsecond, User: 1})
	}
	var file bytes.Buffer
	w, _ := samples.NewWriter(&file, h)
	for i, r := range runs {
		r.GoodputKbit, r.RTTMedianNanos, r.CPUPermille = samples.Some(9e5), samples.Some(5e4), samples.Some(int64(900-i))
		if err := w.WriteRun(r, packets); err != nil {
			t.Fatal(err)
		}
	}
	s, err := analysis.Read(&file, 0)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func render(t *testing.T, s *analysis.Study, simulated *effect.Result) *html.Node {
	t.Helper()
	var page bytes.Buffer
	if err := WriteHTML(&page, s, simulated); err != nil {
		t.Fatal(err)
	}
	doc, err := html.Parse(&page)
	if err != nil {
		t.Fatal(err)
	}
	return doc
}

// texts returns the text of each element of a kind.
func texts(doc *html.Node, tag string) (all []string) {
	for n := range doc.Descendants() {
		if n.Type != html.ElementNode || n.Data != tag {
			continue
		}
		var text string
		for child := range n.Descendants() {
			if child.Type == html.TextNode {
				text += child.Data
			}
		}
		all = append(all, text)
	}
	return all
}

func TestNamesStayText(t *testing.T) {
	const name = `</svg><blink>$(x);` + "\x1b[2J"
	s := studyOf(t, samples.Header{
		Origin: samples.OriginNIC, Host: name, Device: name, Driver: name, Peer: name, KernelStamps: name, Note: name,
		CapacityKbit: samples.Some(1e6), CapacitySource: name,
	}, samples.Run{Label: name}, samples.Run{RxUsecs: samples.Some(50)})
	doc := render(t, s, nil)
	if len(texts(doc, "blink")) > 0 || !strings.Contains(texts(doc, "h1")[0], name) || !strings.Contains(texts(doc, "svg")[0], "<blink>") {
		t.Errorf("the name did not stay text: %q", texts(doc, "h1"))
	}
	if got := texts(doc, "code"); len(got) != 1 || got[0] != "ethtool -C DEVICE rx-usecs 50" {
		t.Errorf("command %q", got)
	}
	var terminal strings.Builder
	if err := WriteText(&terminal, s); err != nil || strings.Contains(terminal.String(), "\x1b") {
		t.Errorf("%v, %q", err, terminal.String())
	}
}

func TestEveryPlotSaysWhereItIsFrom(t *testing.T) {
	s := studyOf(t, samples.Header{Origin: samples.OriginEmulated}, samples.Run{RxUsecs: samples.Some(0)}, samples.Run{Adaptive: samples.Some(1)})
	doc := render(t, s, &effect.Result{Factors: []float64{1}, Curves: []effect.Curve{{Controller: "daimd", Points: make([]effect.Point, 1)}}})
	var emulated, simulated int
	for _, text := range texts(doc, "svg") {
		emulated, simulated = emulated+strings.Count(text, "emulated"), simulated+strings.Count(text, "simulated")
	}
	if plots := len(texts(doc, "svg")); emulated != 7 || simulated != 2 || plots != 9 {
		t.Errorf("of %d plots %d say emulated and %d simulated", plots, emulated, simulated)
	}
	for n := range doc.Descendants() {
		for _, a := range n.Attr {
			if a.Key == "src" || a.Key == "href" {
				t.Errorf("<%s> refers to %s", n.Data, a.Val)
			}
		}
	}
}

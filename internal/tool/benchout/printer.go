package benchout

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/bench"
)

// Printer is the bench.Observer that prints. Each event is one write, so
// that tests which run at once do not mix their lines.
type Printer struct {
	*Options
	Out   Output    // under mu
	log   io.Closer // nil unless that is a file
	title string
	// banner says that a server is listening, given the next test's number.
	banner func(test int) string

	mu       sync.Mutex
	reported bool // a test has ended
	running  map[*bench.Report]bool
	lastTest int
}

func (p *Printer) write(text string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, _ = io.WriteString(&p.Out, text) // which keeps the error
}

// lines writes text, each line after the time, the title and a prefix.
func (p *Printer) lines(prefix, text string) {
	stamp, _ := strftime(p.Timestamps, time.Now()) // Check has tried the format
	var b strings.Builder
	for line := range strings.Lines(text) {
		b.WriteString(stamp + p.title + prefix + line)
	}
	p.write(b.String())
}

// testLines is lines for one test, which is named if others run beside it.
func (p *Printer) testLines(r *bench.Report, text string) {
	prefix := ""
	if p.banner != nil && r.XDPUDT.Overlap {
		prefix = fmt.Sprintf("test #%d:  ", r.XDPUDT.Test)
	}
	p.lines(prefix, text)
}

func writeJSON[T any](p *Printer, indent string, v T) {
	var b strings.Builder
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	if err := encoder.Encode(v); err != nil {
		p.mu.Lock()
		p.Out.Err = cmp.Or(p.Out.Err, err)
		p.mu.Unlock()
	}
	p.write(b.String())
}

// writeEvent prints a line of --json-stream. A server says which test it is of.
func writeEvent[T any](p *Printer, r *bench.Report, name string, data T) {
	event := struct {
		Event string `json:"event"`
		Data  T      `json:"data"`
		Test  int    `json:"test,omitempty"`
	}{Event: name, Data: data}
	if p.banner != nil {
		event.Test = r.XDPUDT.Test
	}
	writeJSON(p, "", event)
}

// Connecting announces a client's test.
func (p *Printer) Connecting(host string, port uint16, o bench.Options) {
	if o.Title != "" {
		p.title = o.Title + ":  "
	}
	if p.IsJSON() {
		return
	}
	p.lines("", fmt.Sprintf("Connecting to host %s, port %d\n", host, port))
	if o.Reverse {
		p.lines("", fmt.Sprintf("Reverse mode, remote host %s is sending\n", host))
	}
}

// Listening announces a server, and makes p a server's printer.
func (p *Printer) Listening(l *xdpudt.Listener, dev string, oneOff bool) {
	port, via := l.Addr().(*net.UDPAddr).Port, "kernel UDP"
	if stats := l.Endpoint().Stats(); stats.Path == xdpudt.PathXDP {
		via = fmt.Sprintf("AF_XDP on %s (%s mode)", dev, stats.XDPMode)
	}
	p.running = map[*bench.Report]bool{}
	p.banner = func(test int) string {
		if oneOff && test > 1 {
			return ""
		}
		rule := strings.Repeat("-", 59)
		return fmt.Sprintf("%s\nServer listening on %d (test #%d) over %s\n%[1]s\n", rule, port, test, via)
	}
	if p.IsJSON() {
		fmt.Fprintf(os.Stderr, "Server listening on %d over %s\n", port, via)
	} else {
		p.lines("", p.banner(1))
	}
}

// Started prints the head of a test.
func (p *Printer) Started(r *bench.Report) {
	if p.ClaimTCP && !isDatagrams(r) {
		r.Start.TestStart.Protocol = "TCP"
	}
	if p.banner != nil {
		p.mu.Lock()
		p.running[r], p.lastTest = true, max(p.lastTest, r.XDPUDT.Test)
		p.mu.Unlock()
	}
	switch {
	case p.JSONStream:
		writeEvent(p, r, "start", r.Start)
	case !p.JSON:
		p.testLines(r, p.startText(r))
	}
}

// Measured prints an interval.
func (p *Printer) Measured(r *bench.Report, i *bench.Interval) {
	switch {
	case p.JSONStream:
		writeEvent(p, r, "interval", i)
	case !p.JSON:
		p.testLines(r, p.intervalText(r, i))
	}
}

// Searched prints a size's row of a search.
func (p *Printer) Searched(r *bench.Report, t *bench.Throughput) {
	switch {
	case p.JSONStream:
		writeEvent(p, r, "search", t)
	case !p.JSON:
		p.testLines(r, p.searchRow(t))
	}
}

// Ended prints the totals.
func (p *Printer) Ended(r *bench.Report) {
	p.mu.Lock()
	wasRunning := p.running[r]
	delete(p.running, r)
	idleAgain, next := wasRunning && len(p.running) == 0, p.lastTest+1
	p.reported = true
	p.mu.Unlock()
	switch {
	case p.JSONStream:
		p.streamEnd(r)
	case p.JSON:
		writeJSON(p, "\t", r)
	case p.banner == nil:
		p.lines("", p.endText(r)+clientEpilogue(r))
	default:
		text := p.endText(r)
		if from := r.Start.AcceptedConnection; r.Error != "" {
			text += fmt.Sprintf("xdpudt: test from %s, port %d: %s\n", from.Host, from.Port, r.Error)
		}
		p.testLines(r, text)
		if idleAgain {
			p.lines("", p.banner(next))
		}
	}
}

func (p *Printer) streamEnd(r *bench.Report) {
	if r.Error != "" {
		writeEvent(p, r, "error", r.Error)
	}
	if r.ServerOutputJSON != nil {
		writeEvent(p, r, "server_output_json", r.ServerOutputJSON)
	}
	if r.ServerOutputText != "" {
		writeEvent(p, r, "server_output_text", r.ServerOutputText)
	}
	writeEvent(p, r, "end", struct {
		bench.End
		XDPUDT bench.Summary `json:"xdpudt,omitzero"`
	}{r.End, r.XDPUDT})
}

// clientEpilogue is what follows a client's totals.
func clientEpilogue(r *bench.Report) (text string) {
	output := r.ServerOutputText
	if r.ServerOutputJSON != nil {
		encoded, _ := json.MarshalIndent(r.ServerOutputJSON, "", "\t") // it was decoded from JSON
		output = string(encoded) + "\n"
	}
	if output != "" {
		text = "\nServer output:\n" + strings.Map(func(r rune) rune {
			if unicode.IsControl(r) && !unicode.IsSpace(r) || r == '\r' {
				return -1 // a server does not get to steer the terminal
			}
			return r
		}, output)
	}
	if r.Error == "" {
		text += "\niperf Done.\n"
	}
	return text
}

// EnsureJSON gives a reader of JSON who has had no report one that says why.
func (p *Printer) EnsureJSON(reason string) {
	if p.IsJSON() && !p.reported {
		r := bench.NewReport()
		r.Error = reason
		p.Ended(r)
	}
}

// Close records an error that no report has shown, and returns the error with
// which the command ends.
func (p *Printer) Close(err error) error {
	switch {
	case err == nil:
	case p.IsJSON():
		reason, _, _ := strings.Cut(err.Error(), "\nTry ")
		p.EnsureJSON(reason)
	case p.LogFile != "":
		p.lines("", fmt.Sprintf("xdpudt: %v\n", err))
	}
	if p.log != nil {
		return cmp.Or(err, p.Out.Err, p.log.Close())
	}
	return cmp.Or(err, p.Out.Err)
}

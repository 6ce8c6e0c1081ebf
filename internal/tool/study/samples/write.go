package samples

import (
	"bufio"
	"io"
	"math"
	"strconv"
	"strings"
	"time"
)

// Writer writes a study as CSV. The output is whole after each run, so an
// interrupted study keeps what it measured.
type Writer struct {
	out  *bufio.Writer // keeps its first error for Flush
	runs int
}

// NewWriter starts a file with the column names and h.
func NewWriter(out io.Writer, h Header) (*Writer, error) {
	w := &Writer{out: bufio.NewWriter(out)}
	w.row(columnNames)
	version := Some(formatVersion)
	w.facts("", append([]fact{{name: formatFact, number: &version}}, h.facts()...))
	return w, w.out.Flush()
}

// WriteRun adds a run. Times are stored from the run's start, since spreadsheets
// round numbers of twelve digits and more.
func (w *Writer) WriteRun(r Run, packets []Packet) error {
	w.runs++
	run := strconv.Itoa(w.runs)
	r.packets = Some(int64(len(packets)))
	w.facts(run, r.facts())

	sent, nic, host := origins(packets)
	for _, p := range packets {
		w.row([columnCount]string{
			colRun:      run,
			colNumber:   strconv.FormatUint(p.Number, 10),
			colBytes:    strconv.Itoa(p.Bytes),
			colSent:     strconv.FormatInt((p.Sent - sent).Microseconds(), 10),
			colHardware: stampText(p.Hardware, nic),
			colKernel:   stampText(p.Kernel, host),
			colUser:     stampText(p.User, host),
		})
	}
	return w.out.Flush()
}

// origins returns the earliest time on the sender's, the NIC's and the host's clock.
func origins(packets []Packet) (sent, nic, host time.Duration) {
	sent, nic, host = math.MaxInt64, math.MaxInt64, math.MaxInt64
	earlier := func(origin, stamp time.Duration) time.Duration {
		if stamp == 0 {
			return origin
		}
		return min(origin, stamp)
	}
	for _, p := range packets {
		sent, nic, host = min(sent, p.Sent), earlier(nic, p.Hardware), earlier(earlier(host, p.Kernel), p.User)
	}
	return sent, nic, host
}

// stampText counts from 1, because zero means absent.
func stampText(stamp, origin time.Duration) string {
	if stamp == 0 {
		return ""
	}
	return strconv.FormatInt(int64(stamp-origin)+1, 10)
}

func (w *Writer) facts(run string, facts []fact) {
	for _, f := range facts {
		var value string
		if f.text != nil {
			value = quoteText(*f.text)
		} else if f.number.Valid {
			value = strconv.FormatInt(f.number.Value, 10)
		}
		if value != "" {
			w.row([columnCount]string{colRun: run, colName: f.name, colValue: value})
		}
	}
}

// row also quotes semicolons and tabs, which encoding/csv would not: a
// spreadsheet that splits there would find the start of a formula behind them.
func (w *Writer) row(cells [columnCount]string) {
	if v := cells[colValue]; strings.ContainsAny(v, ",;\t\"\r\n") {
		cells[colValue] = `"` + strings.ReplaceAll(v, `"`, `""`) + `"`
	}
	_, _ = w.out.WriteString(strings.Join(cells[:], ",") + "\n")
}

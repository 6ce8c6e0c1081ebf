package samples

import (
	"bufio"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// maxFactBytes bounds the text that is kept of each run.
const maxFactBytes = 1024

// csvReader gives meaning to a table's rows.
type csvReader struct {
	*table
	sink    Sink
	numbers numberReader
	header  Header

	seen    map[int64]bool // runs, by their number in the file
	id      int64
	run     Run
	packets int64
	prev    Packet
	// backward counts the run's packets that were stamped before their predecessor.
	backward, total int64
}

func readCSV(in *bufio.Reader, sink Sink) (Header, error) {
	t, err := openTable(in)
	if err != nil {
		return Header{}, err
	}
	r := &csvReader{table: t, sink: sink, seen: map[int64]bool{}}
	for err == nil {
		if err = r.next(); err == nil {
			err = r.readRow()
		}
	}
	if !errors.Is(err, io.EOF) {
		return Header{}, err
	}
	if err := r.endRun(); err != nil {
		return Header{}, err
	}
	if r.total == 0 {
		return Header{}, r.errorf("the file ends without a packet")
	}
	r.header.Origin = Origin(strings.ToLower(string(r.header.Origin)))
	return r.header, nil
}

func (r *csvReader) readRow() error {
	name := r.cells[colName]
	if absent(name) {
		if err := r.enterRun(); err != nil {
			return err
		}
		return r.readPacket()
	}
	if name = canonical(name); name == formatFact {
		return r.checkVersion()
	}
	isNamed := func(f fact) bool { return name == canonical(f.name) }
	if absent(r.cells[colRun]) && !slices.ContainsFunc(r.run.facts(), isNamed) {
		return r.readFact(name, r.header.facts())
	}
	if slices.ContainsFunc(r.header.facts(), isNamed) {
		return r.errorf("%s describes the whole study, so its run must be empty", r.cells[colName])
	}
	if err := r.enterRun(); err != nil {
		return err
	}
	return r.readFact(name, r.run.facts())
}

func (r *csvReader) checkVersion() error {
	v, err := r.number(colValue, formatFact, math.MaxInt64)
	if err == nil && v > formatVersion {
		return r.errorf("the file has format %d, and this xdpudt reads up to %d; upgrade it", v, formatVersion)
	}
	return err
}

func (r *csvReader) readFact(name string, facts []fact) error {
	value := r.cells[colValue]
	for _, f := range facts {
		switch {
		case name != canonical(f.name):
		case f.text != nil && !utf8.ValidString(value):
			return r.errorf("%s %.40q is in a legacy code page; save the file as UTF-8 or UTF-16", f.name, value)
		case len(value) > maxFactBytes:
			return r.errorf("%s is longer than %d bytes", f.name, maxFactBytes)
		case f.text != nil:
			*f.text = unquoteText(value)
		case !absent(value):
			v, err := r.number(colValue, f.name, math.MaxInt64)
			*f.number = Some(v)
			return err
		}
	}
	return nil
}

func (r *csvReader) number(c column, what string, limit int64) (int64, error) {
	if r.cells[c] == "" {
		return 0, r.errorf("%s is empty; the file was edited or cut short", what)
	}
	v, err := r.numbers.parse(r.cells[c])
	if err == nil && v > limit {
		err = errTooLarge
	}
	if err != nil {
		return 0, r.errorf("%s %.40q %w", what, r.cells[c], err)
	}
	return v, nil
}

// enterRun moves on to the row's run. Without that column there is only one.
func (r *csvReader) enterRun() (err error) {
	id := int64(1)
	if r.has(colRun) {
		if id, err = r.number(colRun, "run", math.MaxInt64); err != nil {
			return err
		}
	}
	switch {
	case len(r.seen) > 0 && id == r.id:
		return nil
	case r.seen[id]:
		return r.errorf("run %d resumes after another run; the rows were sorted, so go back to the original order", id)
	case len(r.seen) == MaxRuns:
		return r.errorf("more than %d runs; split the file", MaxRuns)
	}
	if err := r.endRun(); err != nil {
		return err
	}
	r.seen[id] = true
	r.id, r.run, r.packets, r.prev, r.backward = id, Run{}, 0, Packet{}, 0
	return nil
}

func (r *csvReader) endRun() error {
	if want := r.run.packets; want.Valid && want.Value != r.packets {
		return r.errorf("run %d ends after %d packets but says that it has %d; the file was cut short, sorted or edited "+
			"(delete the run's \"packets\" row to use it as it is)", r.id, r.packets, want.Value)
	}
	if len(r.seen) > 0 {
		r.run.packets = Number{}
		r.sink.EndRun(len(r.seen), r.run)
	}
	return nil
}

func (r *csvReader) readPacket() error {
	limits := [columnCount]int64{
		colNumber: math.MaxInt64, colBytes: math.MaxUint16, colSent: math.MaxInt64 / 1000,
		colHardware: math.MaxInt64, colKernel: math.MaxInt64, colUser: math.MaxInt64,
	}
	var v [columnCount]int64
	for c := colNumber; c < columnCount; c++ {
		if c >= colHardware && absent(r.cells[c]) {
			continue
		}
		var err error
		if v[c], err = r.number(c, columnNames[c], limits[c]); err != nil {
			return err
		}
	}
	p := Packet{
		Number: uint64(v[colNumber]), Bytes: int(v[colBytes]), Sent: time.Duration(v[colSent]) * time.Microsecond,
		Hardware: time.Duration(v[colHardware]), Kernel: time.Duration(v[colKernel]), User: time.Duration(v[colUser]),
	}
	if err := r.checkOrder(p); err != nil {
		return err
	}
	r.packets++
	r.total++
	r.sink.Packet(len(r.seen), p)
	return nil
}

// checkOrder allows the odd step back, which a flow that changes queue can make.
func (r *csvReader) checkOrder(p Packet) error {
	before := func(stamp, prev time.Duration) bool { return stamp != 0 && stamp < prev }
	if before(p.Hardware, r.prev.Hardware) || before(p.Kernel, r.prev.Kernel) || before(p.User, r.prev.User) {
		if r.backward++; r.backward > 4+r.packets/8 {
			return r.errorf("time runs backwards in run %d; its packets must stay in the order of arrival", r.id)
		}
	}
	r.prev = p
	return nil
}

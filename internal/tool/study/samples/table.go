package samples

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	// maxRowBytes bounds a row, and so the memory that a stray quote can take.
	maxRowBytes = 64 << 10
	// maxTitleLines may stand above the column names.
	maxTitleLines = 50
)

var (
	errWorkbook = errors.New("this is a spreadsheet workbook or a zip file; save the sheet as CSV")
	errNoHeader = fmt.Errorf("neither a pcap or pcapng capture nor a study's CSV: no line among the first %d names the columns %s",
		maxTitleLines, strings.Join(columnNames[:], ", "))
	errLongRow = fmt.Errorf("the row is longer than %d KiB; look for a quote that is not closed", maxRowBytes>>10)
)

// table reads rows by column, whatever encoding, separator and column order a
// spreadsheet gave them.
type table struct {
	text   *rowLimiter
	rows   *csv.Reader
	above  int              // lines before the one that rows read first
	places [columnCount]int // index in a row, or -1
	width  int
	line   int // of the latest row
	cells  [columnCount]string
}

func openTable(in *bufio.Reader) (*table, error) {
	t := &table{text: &rowLimiter{in: decodeText(in)}}
	lines := bufio.NewReaderSize(t.text, maxRowBytes)
	for t.above < maxTitleLines {
		t.text.sinceRow = 0
		line, err := lines.ReadSlice('\n')
		t.above++
		t.line = t.above
		for _, separator := range ",;\t|" {
			if names := splitNames(line, separator); isHeader(names) {
				t.rows = newRowReader(lines, separator)
				return t, t.placeColumns(names)
			}
		}
		if errors.Is(err, io.EOF) || errors.Is(err, bufio.ErrBufferFull) {
			break
		} else if err != nil {
			return nil, err
		}
	}
	return nil, errNoHeader
}

func newRowReader(in io.Reader, separator rune) *csv.Reader {
	r := csv.NewReader(in)
	r.Comma, r.FieldsPerRecord, r.ReuseRecord = separator, -1, true
	r.TrimLeadingSpace = separator != '\t' // it would swallow empty cells
	return r
}

// decodeText follows a byte-order mark, and knows UTF-16 without one by the zero
// bytes in its ASCII.
func decodeText(in *bufio.Reader) io.Reader {
	var fallback transform.Transformer = transform.Nop
	if head, _ := in.Peek(2); len(head) == 2 && head[1] == 0 {
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	} else if len(head) == 2 && head[0] == 0 {
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	}
	return transform.NewReader(in, unicode.BOMOverride(fallback))
}

// rowLimiter turns CR and CRLF into LF, and fails once a row runs too long.
type rowLimiter struct {
	in       io.Reader
	sinceRow int
	afterCR  bool
}

func (l *rowLimiter) Read(p []byte) (int, error) {
	if l.sinceRow > maxRowBytes {
		return 0, errLongRow
	}
	n, err := l.in.Read(p)
	out := p[:0]
	for _, b := range p[:n] {
		switch {
		case b == '\r':
			out = append(out, '\n')
		case b != '\n' || !l.afterCR:
			out = append(out, b)
		}
		l.afterCR = b == '\r'
	}
	l.sinceRow += len(out)
	return len(out), err
}

// canonical makes "Sent us", "SENT-US" and "sentUs" the same name.
func canonical(name string) string {
	return strings.Map(func(r rune) rune {
		if r >= 'a' && r <= 'z' || r >= '0' && r <= '9' {
			return r
		}
		return -1
	}, strings.ToLower(name))
}

func splitNames(line []byte, separator rune) []string {
	names, _ := newRowReader(bytes.NewReader(line), separator).Read() // a title need not parse
	for i, name := range names {
		names[i] = canonical(name)
	}
	return names
}

func columnNamed(name string) (column, bool) {
	for c, known := range columnNames {
		if name == canonical(known) {
			return column(c), true
		}
	}
	return 0, false
}

func isHeader(names []string) bool {
	known := 0
	for _, name := range names {
		if _, ok := columnNamed(name); ok {
			known++
		}
	}
	return known >= 3
}

func (t *table) placeColumns(names []string) error {
	t.width = len(names)
	for c := range t.places {
		t.places[c] = -1
	}
	for i, name := range names {
		if c, ok := columnNamed(name); ok {
			if t.has(c) {
				return t.errorf("two columns are named %s; remove one", columnNames[c])
			}
			t.places[c] = i
		}
	}
	needed := []column{colNumber, colBytes, colSent}
	if t.has(colName) || t.has(colValue) {
		needed = append(needed, colRun, colName, colValue)
	}
	for _, c := range needed {
		if !t.has(c) {
			return t.errorf("the column %s is missing", columnNames[c])
		}
	}
	if !t.has(colHardware) && !t.has(colKernel) && !t.has(colUser) {
		return t.errorf("one of the columns hardware_ns, kernel_ns and user_ns is needed")
	}
	return nil
}

func (t *table) has(c column) bool { return t.places[c] >= 0 }

// next fills cells from the next row that has any. It returns io.EOF at the end.
func (t *table) next() error {
	for {
		t.text.sinceRow = 0
		row, err := t.rows.Read()
		var syntax *csv.ParseError
		switch {
		case errors.Is(err, io.EOF):
			return io.EOF
		case errors.As(err, &syntax):
			t.line = t.above + syntax.StartLine
			return t.errorf("%w", syntax.Err)
		case err != nil:
			t.line++
			return t.errorf("%w", err)
		}
		line, _ := t.rows.FieldPos(0)
		t.line = t.above + line
		if len(row) > t.width && strings.TrimSpace(strings.Join(row[t.width:], "")) != "" {
			return t.errorf("%d cells under %d column names; a cell that holds the separator needs quotes", len(row), t.width)
		}
		t.cells = [columnCount]string{}
		for c, i := range t.places {
			if i >= 0 && i < len(row) {
				t.cells[c] = strings.TrimSpace(row[i])
			}
		}
		if t.cells != ([columnCount]string{}) {
			return nil
		}
	}
}

func (t *table) errorf(format string, args ...any) error {
	return fmt.Errorf("line %d: %w", t.line, fmt.Errorf(format, args...))
}

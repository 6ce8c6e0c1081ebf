package samples

import (
	"bytes"
	"compress/gzip"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

// collected is a Sink that keeps everything.
type collected struct {
	Header  Header
	Runs    map[int]Run
	Packets map[int][]Packet
}

func (c *collected) Packet(run int, p Packet) { c.Packets[run] = append(c.Packets[run], p) }
func (c *collected) EndRun(run int, r Run)    { c.Runs[run] = r }

func collect(in io.Reader) (c collected, err error) {
	c = collected{Runs: map[int]Run{}, Packets: map[int][]Packet{}}
	c.Header, err = Read(in, &c)
	return c, err
}

const plain = `run,name,value,number,bytes,sent_us,hardware_ns,kernel_ns,user_ns
,format,1,,,,,,
,origin,nic,,,,,,
,host,'=Zoë,,,,,,
1,rx_usecs,0,,,,,,
1,packets,2,,,,,,
1,,,16,1500,0,,1,501
1,,,17,1500,0,,12000,1234567
`

var plainStudy = collected{
	Header: Header{Origin: OriginNIC, Host: "=Zoë"},
	Runs:   map[int]Run{1: {RxUsecs: Some(0)}},
	Packets: map[int][]Packet{1: {
		{Number: 16, Bytes: 1500, Kernel: 1, User: 501},
		{Number: 17, Bytes: 1500, Kernel: 12000, User: 1234567},
	}},
}

func TestWriterGivesTheDocumentedForm(t *testing.T) {
	var out strings.Builder
	w, _ := NewWriter(&out, plainStudy.Header)
	packets := slices.Clone(plainStudy.Packets[1])
	for i := range packets { // the origins of the clocks must not show
		packets[i].Sent += time.Hour
		packets[i].Kernel += 99 * time.Hour
		packets[i].User += 99 * time.Hour
	}
	if err := w.WriteRun(plainStudy.Runs[1], packets); err != nil || out.String() != plain {
		t.Errorf("error %v, wrote\n%s", err, out.String())
	}
}

func TestTextStaysText(t *testing.T) {
	for _, name := range []string{"=1+1", "+a", "-a", "@a", "\t=a", " =a", "'a", `"=a"`, "a;=b", "a,=b", "a\n=b", "n/a", "0012"} {
		var out bytes.Buffer
		w, _ := NewWriter(&out, Header{Device: name})
		if err := w.WriteRun(Run{Label: name}, plainStudy.Packets[1]); err != nil {
			t.Fatal(err)
		}
		_, cell, _ := strings.Cut(out.String(), ",device,")
		if strings.ContainsAny(strings.TrimPrefix(cell, `"`)[:1], "=+-@\t ") {
			t.Errorf("%q starts a formula: %.20q", name, cell)
		}
		if got, err := collect(&out); err != nil || got.Header.Device != name || got.Runs[1].Label != name {
			t.Errorf("%q came back as %q, %v", name, got.Header.Device, err)
		}
	}
}

func eachRow(edit func(cells []string) string) string {
	var out string
	for line := range strings.Lines(plain) {
		out += edit(strings.Split(strings.TrimSpace(line), ",")) + "\n"
	}
	return out
}

func TestSpreadsheetFormsReadTheSame(t *testing.T) {
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		s, _ := unicode.UTF16(order, bom).NewEncoder().String(strings.ReplaceAll(plain, ",", "\t"))
		return s
	}
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	_, _ = z.Write([]byte(plain))
	_ = z.Close()
	semicolons := strings.ReplaceAll(plain, ",", ";")
	for name, text := range map[string]string{
		"plain":            plain,
		"gzip":             zipped.String(),
		"BOM":              "\ufeff" + plain,
		"UTF-16":           utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE, no BOM": utf16(unicode.BigEndian, unicode.IgnoreBOM),
		"CRLF":             strings.ReplaceAll(plain, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(plain, "\n", "\r"),
		"no last newline":  strings.TrimSpace(plain),
		"title":            "sep=;\n\"Monday's run; 5\" rack\n;;;\n" + semicolons,
		"empty rows":       strings.ReplaceAll(plain, "\n", "\n\n,,,,,,,,\n"),
		"decimal commas":   strings.NewReplacer("1500", "1.500,00", "12000", "12.000", "501", "501,0").Replace(semicolons),
		"thousands":        strings.NewReplacer("1500", `"1,500"`, "1234567", "1\u00a0234\u00a0567").Replace(plain),
		"pandas floats":    strings.NewReplacer("1500", "1500.0", "0,,1", "0.0,NaN,1").Replace(plain),
		"re-cased":         strings.NewReplacer("sent_us", " Sent US", "bytes", "BYTES", "rx_usecs", "RX-Usecs", "nic", "NIC").Replace(plain),
		"quoted":           eachRow(func(c []string) string { return `"` + strings.Join(c, `", "`) + `"` }),
		"reordered":        eachRow(func(c []string) string { slices.Reverse(c); return strings.Join(c, ",") }),
		"later additions":  eachRow(func(c []string) string { return "x," + strings.Join(c, ",") }) + "x,1,queue_depth,7\n",
	} {
		if got, err := collect(strings.NewReader(text)); err != nil || !reflect.DeepEqual(got, plainStudy) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestBadFilesNameLineAndCause(t *testing.T) {
	swap := func(from, to string) string { return strings.Replace(plain, from, to, 1) }
	for _, c := range []struct{ text, want string }{
		{"", "neither a pcap"},
		{"PK\x03\x04", "save the sheet as CSV"},
		{strings.Repeat("x", 1<<20), "neither a pcap"},
		{"title\n" + swap("1234567", "1.23457E+06"), `line 9: user_ns "1.23457E+06" is in exponent form`},
		{swap("12000", "12.000"), `line 8: kernel_ns "12.000" could have three decimals`},
		{swap("501", "501.5"), `line 7: user_ns "501.5" is not a whole number`},
		{swap("501", "-501"), "is not a whole number"},
		{swap("501", "99999999999999999999"), "is too large"},
		{swap("1500", "70000"), `line 7: bytes "70000" is too large`},
		{swap("1,rx_usecs", ",rx_usecs"), "line 5: run is empty"},
		{swap(",origin", "1,origin"), "line 3: origin describes the whole study"},
		{swap("1500", ""), "line 7: bytes is empty"},
		{swap("1500", "1,500"), "line 7: 10 cells under 9 column names"},
		{swap("format,1", "format,2"), "line 2: the file has format 2"},
		{swap("ë", "\xeb"), "line 4: host"},
		{swap("sent_us", "sent_ms"), "line 1: the column sent_us is missing"},
		{swap("user_ns", "bytes"), "line 1: two columns are named bytes"},
		{swap("packets,2", "packets,3"), "run 1 ends after 2 packets but says that it has 3"},
		{plain + "2,rx_usecs,5\n1,rx_frames,5\n", "line 10: run 1 resumes"},
		{plain + strings.Repeat("1,,,1,1500,0,,9,\n1,,,1,1500,0,,8,\n", 9), "time runs backwards"},
		{plain + `1,label,"` + strings.Repeat("x\n", 1<<20), "line 9: the row is longer than 64 KiB"},
		{strings.Split(plain, "1,rx")[0], "ends without a packet"},
	} {
		if _, err := collect(strings.NewReader(c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte(plain))
	f.Add([]byte("number;bytes;sent_us;user_ns\r\n1;1.500,0;0;12 000\r\n"))
	for _, file := range captureForms(f, 9) {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		got, err := collect(bytes.NewReader(file))
		for run := range got.Packets {
			if _, ended := got.Runs[run]; err == nil && !ended {
				t.Errorf("run %d never ended", run)
			}
		}
	})
}

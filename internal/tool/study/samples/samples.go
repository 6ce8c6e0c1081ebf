// Package samples stores and reads the raw data of a coalescence study: our own
// CSV format, also after a spreadsheet has saved it, and packet captures.
package samples

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"time"
)

// MaxRuns bounds the runs of one study.
const MaxRuns = 4096

// Origin says what kind of network the samples came from.
type Origin string

// The origins. Empty means that the file does not say.
const (
	OriginNIC      Origin = "nic"
	OriginEmulated Origin = "emulated"
	OriginCapture  Origin = "capture"
)

// Header describes a whole study. Any field may be empty.
type Header struct {
	Origin                    Origin
	Started, Version          string
	Host, Kernel, CPU         string
	Device, Driver, Peer, Via string
	// KernelStamps names what took Packet.Kernel: "xdp", "socket" or "capture".
	KernelStamps string
	// CapacityKbit is the path's true capacity for IP packets, in kbit/s, and
	// CapacitySource says how it is known.
	CapacityKbit   Number
	CapacitySource string
	// Note is a caveat for the reader of the report.
	Note string
}

// Number is a whole number that may be absent.
type Number struct {
	Value int64
	Valid bool
}

// Some returns v as a Number that is present.
func Some(v int64) Number { return Number{v, true} }

// Run describes one measurement under one setting.
type Run struct {
	// Label names a run that has no setting, such as a flow in a capture, or an
	// adaptive one that ethtool has other words for.
	Label string
	// RxUsecs, RxFrames and Adaptive (0 or 1) are as the driver reported them.
	RxUsecs, RxFrames, Adaptive Number
	GoodputKbit                 Number
	// RTTMedianNanos and RTTP99Nanos are of one-byte exchanges on the idle path.
	RTTMedianNanos, RTTP99Nanos Number
	// CPUPermille is the host's busy time during the goodput test, in
	// thousandths of one core.
	CPUPermille Number
	// BulkBatchPackets is the usual batch during the goodput test, 1 for none, and
	// BulkHoldNanos the time from one to the next. An adaptive driver holds packets
	// longer under load than it does for trains.
	BulkBatchPackets, BulkHoldNanos Number

	packets Number // how many rows follow, to notice a file that was cut short
}

// Packet is one data packet as each clock saw it. A zero stamp is absent.
type Packet struct {
	Number                 uint64
	Bytes                  int
	Sent                   time.Duration
	Hardware, Kernel, User time.Duration
}

// Sink receives a study as it is read. Runs are numbered from 1. Packets of
// several runs may be interleaved, and all come before their run's EndRun.
type Sink interface {
	Packet(run int, p Packet)
	EndRun(run int, r Run)
}

// Read streams a CSV, pcap or pcapng file, gzipped or not, into sink. It goes by
// content, not by name.
func Read(r io.Reader, sink Sink) (Header, error) {
	in := bufio.NewReader(r)
	if startsWith(in, "\x1f\x8b") {
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return Header{}, fmt.Errorf("damaged gzip file: %w", err)
		}
		in = bufio.NewReader(unzipped)
	}
	switch {
	case startsWith(in, "\x0a\x0d\x0d\x0a"):
		return readCapture(in, openPcapng, sink)
	case startsWith(in, "\xa1\xb2\xc3\xd4", "\xd4\xc3\xb2\xa1", "\xa1\xb2\x3c\x4d", "\x4d\x3c\xb2\xa1"):
		return readCapture(in, openPcap, sink)
	case startsWith(in, "PK\x03\x04", "\xd0\xcf\x11\xe0"):
		return Header{}, errWorkbook
	default:
		return readCSV(in, sink)
	}
}

func startsWith(in *bufio.Reader, magics ...string) bool {
	head, _ := in.Peek(4) // a read error comes again with the next read
	for _, m := range magics {
		if bytes.HasPrefix(head, []byte(m)) {
			return true
		}
	}
	return false
}

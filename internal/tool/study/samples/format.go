package samples

import "strings"

// formatVersion changes only if a reader of the old format would misread the
// new. Readers skip columns and facts that they do not know, so adding is free.
const formatVersion = 1

// column is one of the table's. A row with a name is a fact, about its run or,
// with no run, about the study. A row without is a packet.
type column int

const (
	colRun column = iota
	colName
	colValue
	colNumber
	colBytes
	colSent
	colHardware
	colKernel
	colUser
	columnCount
)

// The names in this file are stored, and must never change.
var columnNames = [columnCount]string{
	"run", "name", "value", "number", "bytes", "sent_us", "hardware_ns", "kernel_ns", "user_ns",
}

const formatFact = "format"

// fact ties a stored name to a field. Exactly one of the pointers is set.
type fact struct {
	name   string
	text   *string
	number *Number
}

func (h *Header) facts() []fact {
	return []fact{
		{name: "origin", text: (*string)(&h.Origin)},
		{name: "started", text: &h.Started},
		{name: "xdpudt_version", text: &h.Version},
		{name: "host", text: &h.Host},
		{name: "kernel", text: &h.Kernel},
		{name: "cpu", text: &h.CPU},
		{name: "device", text: &h.Device},
		{name: "driver", text: &h.Driver},
		{name: "peer", text: &h.Peer},
		{name: "via", text: &h.Via},
		{name: "kernel_stamps", text: &h.KernelStamps},
		{name: "capacity_kbit_s", number: &h.CapacityKbit},
		{name: "capacity_source", text: &h.CapacitySource},
		{name: "note", text: &h.Note},
	}
}

func (r *Run) facts() []fact {
	return []fact{
		{name: "label", text: &r.Label},
		{name: "rx_usecs", number: &r.RxUsecs},
		{name: "rx_frames", number: &r.RxFrames},
		{name: "adaptive", number: &r.Adaptive},
		{name: "goodput_kbit_s", number: &r.GoodputKbit},
		{name: "rtt_median_ns", number: &r.RTTMedianNanos},
		{name: "rtt_p99_ns", number: &r.RTTP99Nanos},
		{name: "cpu_permille", number: &r.CPUPermille},
		{name: "bulk_batch_packets", number: &r.BulkBatchPackets},
		{name: "bulk_hold_ns", number: &r.BulkHoldNanos},
		{name: "packets", number: &r.packets},
	}
}

// quoteText keeps a spreadsheet from taking text for a formula, by the usual
// leading apostrophe. unquoteText undoes it.
func quoteText(s string) string {
	s = strings.ToValidUTF8(s, "\uFFFD")
	if s != "" && (strings.ContainsAny(s[:1], "=+-@'\"") || s != strings.TrimSpace(s)) {
		s = "'" + s
	}
	return s
}

func unquoteText(s string) string { return strings.TrimPrefix(s, "'") }

package bench

import "github.com/xdpudt/xdpudt"

// Report is one end's account of a test. It encodes to the JSON of an iperf3
// TCP or UDP test; what iperf3 lacks is under the keys named "xdpudt". Round-trip
// times are in microseconds, other times in seconds, and windows in bytes.
type Report struct {
	Start     Start      `json:"start"`
	Intervals []Interval `json:"intervals"`
	End       End        `json:"end"`
	XDPUDT    Summary    `json:"xdpudt,omitzero"`

	Title            string  `json:"title,omitempty"`
	ExtraData        string  `json:"extra_data,omitempty"`
	ServerOutputJSON *Report `json:"server_output_json,omitempty"`
	ServerOutputText string  `json:"server_output_text,omitempty"`
	// Error says why the test failed or ended early.
	Error string `json:"error,omitempty"`
}

// Start is what is known before data flows.
type Start struct {
	Connected  []Connection `json:"connected"`
	Version    string       `json:"version"`
	SystemInfo string       `json:"system_info"`
	Timestamp  Timestamp    `json:"timestamp"`
	// A client sets ConnectingTo, and a server AcceptedConnection.
	ConnectingTo       Address `json:"connecting_to,omitzero"`
	AcceptedConnection Address `json:"accepted_connection,omitzero"`
	Cookie             string  `json:"cookie,omitempty"`
	// The payload of a full packet is in MSS if Options.MSS was set.
	DefaultMSS    int       `json:"tcp_mss_default,omitempty"`
	MSS           int       `json:"tcp_mss,omitempty"`
	TargetBitrate int64     `json:"target_bitrate"`
	FQRate        int64     `json:"fq_rate"`
	SockBufsize   int64     `json:"sock_bufsize"`
	SndbufActual  int64     `json:"sndbuf_actual"`
	RcvbufActual  int64     `json:"rcvbuf_actual"`
	TestStart     TestStart `json:"test_start,omitzero"`
}

// Connection is one stream. Socket is its number in the rest of the report.
type Connection struct {
	Socket     int    `json:"socket"`
	LocalHost  string `json:"local_host"`
	LocalPort  int    `json:"local_port"`
	RemoteHost string `json:"remote_host"`
	RemotePort int    `json:"remote_port"`
}

// Timestamp is when a test began.
type Timestamp struct {
	Time         string `json:"time"`
	Seconds      int64  `json:"timesecs"`
	Milliseconds int64  `json:"timemillisecs"`
}

// Address is the other end of the control connection.
type Address struct {
	Host string `json:"host"`
	Port int    `json:"port"`
}

// TestStart repeats the Options. Reverse and Bidir are 0 or 1. FQRate,
// GSO and GRO stand for options that only iperf3 has, and are 0.
type TestStart struct {
	Protocol      string  `json:"protocol"`
	NumStreams    int     `json:"num_streams"`
	BlockBytes    int64   `json:"blksize"`
	Omit          float64 `json:"omit"`
	Duration      float64 `json:"duration"`
	Bytes         int64   `json:"bytes"`
	Blocks        int64   `json:"blocks"`
	Reverse       int     `json:"reverse"`
	TOS           int     `json:"tos"`
	TargetBitrate int64   `json:"target_bitrate"`
	Bidir         int     `json:"bidir"`
	FQRate        int64   `json:"fqrate"`
	Interval      float64 `json:"interval"`
	GSO           int     `json:"gso"`
	GRO           int     `json:"gro"`
}

// Transfer is the payload that one stream, or one direction, moved in some time.
type Transfer struct {
	// Socket is 0 in a sum.
	Socket        int     `json:"socket,omitempty"`
	Start         float64 `json:"start"`
	End           float64 `json:"end"`
	Seconds       float64 `json:"seconds"`
	Bytes         int64   `json:"bytes"`
	BitsPerSecond float64 `json:"bits_per_second"`
	// Retransmits counts packets. It is nil in a receiver's figures.
	Retransmits *int64 `json:"retransmits,omitempty"`
	// Sender is true if the end that made the report sends this data.
	// In a datagram test's totals it tells the sender's figures from the receiver's.
	Sender bool `json:"sender"`
	// Datagrams is nil in a stream test.
	*Datagrams
}

// Interval is one periodic measurement. A sender counts each byte when it
// first leaves, and a receiver when it has been read in order.
type Interval struct {
	Streams []Sample `json:"streams"`
	// With Options.Bidir, Sum is from client to server and SumBidirReverse back.
	Sum             Sample        `json:"sum"`
	SumBidirReverse *Sample       `json:"sum_bidir_reverse,omitempty"`
	XDPUDT          IntervalExtra `json:"xdpudt"`
}

// IntervalExtra is what an interval holds besides its streams.
type IntervalExtra struct {
	// Overlap is true if the server is known to have run another test by now.
	Overlap bool     `json:"overlap"`
	Latency *Latency `json:"latency,omitempty"`
}

// Sample is one stream, or one direction, in one interval.
type Sample struct {
	Transfer
	// SenderState is nil in a sum, and for a stream that this end receives.
	*SenderState
	Omitted bool      `json:"omitted"`
	XDPUDT  PathState `json:"xdpudt"`
}

// SenderState is a sending stream at the end of an interval.
type SenderState struct {
	// Cwnd is the controller's window, or its rate times the RTT if it has none.
	Cwnd       int64 `json:"snd_cwnd"`
	PeerWindow int64 `json:"snd_wnd"`
	RTT        int64 `json:"rtt"`
	RTTVar     int64 `json:"rttvar"`
	PMTU       int   `json:"pmtu"`
	// Reorder is not measured, and is 0.
	Reorder int `json:"reorder"`
}

// PathState is what the packets showed of the path.
type PathState struct {
	RTT int64 `json:"rtt"`
	// LostPackets of Packets went missing, and in a stream test were sent again.
	Packets     int64   `json:"packets"`
	LostPackets int64   `json:"lost_packets"`
	LostPercent float64 `json:"lost_percent"`
	// Capacity is the narrowest link's rate in IP packets, or 0 if unknown.
	Capacity float64 `json:"capacity_bits_per_second"`
	// DatagramRate is nil in a stream test.
	*DatagramRate
}

// End holds the totals, without the warm-up. If the peer's figures never
// arrived, its side has what this end knows: the bytes acknowledged or received.
type End struct {
	Streams []StreamTotals `json:"streams,omitzero"`
	// Only a datagram test has these two: the bytes sent, with the receiver's loss and jitter.
	Sum             *Transfer `json:"sum,omitempty"`
	SumBidirReverse *Transfer `json:"sum_bidir_reverse,omitempty"`
	SumSent         Transfer  `json:"sum_sent,omitzero"`
	// SumReceived is the headline: what the receiver counted.
	SumReceived             Transfer  `json:"sum_received,omitzero"`
	SumSentBidirReverse     *Transfer `json:"sum_sent_bidir_reverse,omitempty"`
	SumReceivedBidirReverse *Transfer `json:"sum_received_bidir_reverse,omitempty"`
	CPU                     *CPU      `json:"cpu_utilization_percent,omitempty"`
	SenderCongestion        string    `json:"sender_tcp_congestion,omitempty"`
	ReceiverCongestion      string    `json:"receiver_tcp_congestion,omitempty"`
}

// StreamTotals is one stream as each end saw it.
type StreamTotals struct {
	Sender   SenderTotals `json:"sender"`
	Receiver Transfer     `json:"receiver"`
	// UDP is the stream's part of End.Sum.
	UDP *Transfer `json:"udp,omitempty"`
}

// SenderTotals adds to a Transfer the extremes of the sender's intervals.
type SenderTotals struct {
	Transfer
	Reorder       int   `json:"reorder"`
	MaxCwnd       int64 `json:"max_snd_cwnd"`
	MaxPeerWindow int64 `json:"max_snd_wnd"`
	MaxRTT        int64 `json:"max_rtt"`
	MinRTT        int64 `json:"min_rtt"`
	MeanRTT       int64 `json:"mean_rtt"`
}

// CPU is each process's use of the processors, in percent of one.
type CPU struct {
	HostTotal    float64 `json:"host_total"`
	HostUser     float64 `json:"host_user"`
	HostSystem   float64 `json:"host_system"`
	RemoteTotal  float64 `json:"remote_total"`
	RemoteUser   float64 `json:"remote_user"`
	RemoteSystem float64 `json:"remote_system"`
}

// Summary is what a test learned beyond iperf3's figures.
type Summary struct {
	// Link is this end's, and Remote the peer's.
	Link
	Remote Link `json:"remote,omitzero"`
	// ByPath is this end's. RemoteByPath is zero for a peer that does not count them.
	ByPath       PathPackets `json:"packets_by_path,omitzero"`
	RemoteByPath PathPackets `json:"remote_packets_by_path,omitzero"`
	// Direction is the one that End.SumReceived describes.
	Direction
	BidirReverse *Direction `json:"bidir_reverse,omitempty"`
	// Test numbers a server's tests from 1.
	Test int `json:"test"`
	// Overlap is true if the server ran another test at the same time.
	Overlap bool `json:"overlap"`
	// Verified is true if every byte was compared, and all were right.
	Verified    bool        `json:"verified"`
	LatencyMode LatencyMode `json:"latency_mode,omitempty"`
	Latency     *Latency    `json:"latency,omitempty"`
	Search      *Search     `json:"search,omitempty"`
}

// Link is how one end's packets travel.
type Link struct {
	Path       xdpudt.Path        `json:"path"`
	XDPMode    xdpudt.XDPMode     `json:"xdp_mode"`
	Timestamps xdpudt.StampSource `json:"timestamps"`
	// FallbackReason says why an end that has an interface used kernel UDP, for
	// all of its packets or, if Path is xdp, for more than a few.
	FallbackReason string `json:"fallback_reason,omitempty"`
}

// PathPackets counts the packets of a test's streams, warm-up included, by the way
// that they took in one host.
type PathPackets struct {
	SentXDP        uint64 `json:"sent_xdp"`
	SentKernel     uint64 `json:"sent_kernel"`
	ReceivedXDP    uint64 `json:"received_xdp"`
	ReceivedKernel uint64 `json:"received_kernel"`
}

// Direction sums up one direction. RTT is the mean of its intervals, and
// Capacity their median.
type Direction struct {
	PathState
	// HostDrops counts the packets that the two hosts dropped themselves.
	HostDrops  int64      `json:"host_drops"`
	Bottleneck Bottleneck `json:"bottleneck,omitempty"`
	// Evidence is the reason for naming that bottleneck, in words.
	Evidence string `json:"bottleneck_evidence,omitempty"`
	// DatagramTotals is nil unless both ends of a datagram test gave their totals.
	*DatagramTotals
}

// Bottleneck is what kept a direction from going faster.
type Bottleneck string

// The bottlenecks.
const (
	BottleneckPath        Bottleneck = "path"
	BottleneckCPU         Bottleneck = "CPU"
	BottleneckWindow      Bottleneck = "window"
	BottleneckApplication Bottleneck = "application"
	BottleneckHostDrops   Bottleneck = "host drops"
)

// Latency describes round trips from the client's write to its read, or a
// variation in delay, in microseconds. The percentiles are within 0.4%, and the rest exact.
type Latency struct {
	Samples int64   `json:"samples"`
	Min     float64 `json:"min"`
	Mean    float64 `json:"mean"`
	P50     float64 `json:"p50"`
	P90     float64 `json:"p90"`
	P99     float64 `json:"p99"`
	P999    float64 `json:"p99_9"`
	Max     float64 `json:"max"`
}

package bench

// Datagrams is what a Transfer has besides in a test with Options.Datagrams.
type Datagrams struct {
	// Packets were sent, as far as the reporting end knows.
	Packets int64 `json:"packets"`
	// Arrivals is nil in a sender's intervals, and zero in its totals.
	*Arrivals
}

// Arrivals is what a receiver saw of datagrams.
type Arrivals struct {
	// JitterMS is RFC 3550's estimate at the end, in milliseconds.
	JitterMS    float64 `json:"jitter_ms"`
	LostPackets int64   `json:"lost_packets"`
	LostPercent float64 `json:"lost_percent"`
	// OutOfOrder came after one that was sent later. Duplicates are left out.
	OutOfOrder int64 `json:"out_of_order"`
}

// DatagramRate is what a PathState has besides in a datagram test.
type DatagramRate struct {
	// PacketsPerSecond counts those that arrived, each once, except in a sender's intervals.
	PacketsPerSecond float64 `json:"packets_per_second"`
	Duplicates       int64   `json:"duplicates"`
}

// DatagramTotals accounts for every datagram of a direction: each was received,
// or lost in one of three places.
type DatagramTotals struct {
	SentPerSecond  float64 `json:"sent_per_second"`
	Received       int64   `json:"received_packets"`
	LostInSender   int64   `json:"lost_in_sender"`
	LostOnPath     int64   `json:"lost_on_path"`
	LostInReceiver int64   `json:"lost_in_receiver"`
	// These are the counters from which the hosts' parts come.
	SenderDrops   HostDrops `json:"sender_drops"`
	ReceiverDrops HostDrops `json:"receiver_drops"`
	// DelayVariation is by how much each datagram took longer than the quickest before it.
	DelayVariation *Latency `json:"delay_variation"`
}

// HostDrops is how far a host's counters of one direction rose during a test. They
// cover all traffic that shares its sockets or its interface.
type HostDrops struct {
	Socket int64 `json:"socket"`
	// Interface is empty if the next two could not be read.
	Interface string `json:"interface"`
	// Driver may include Socket. Missed never reached the driver.
	Driver int64 `json:"driver"`
	Missed int64 `json:"missed"`
}

// Search is the outcome of a test with Options.Search.
type Search struct {
	// LossPercent is the most that a trial could lose and pass.
	LossPercent float64 `json:"loss_percent"`
	// WireRate is Options.Rate, or else the slower interface's speed, or 0 if unknown.
	WireRate float64      `json:"wire_bits_per_second"`
	Frames   []Throughput `json:"frames"`
}

// Throughput is the highest rate that passed for one size, in each direction tested.
type Throughput struct {
	// FrameBytes is of the Ethernet frame with its check sequence.
	FrameBytes    int64 `json:"frame_bytes"`
	DatagramBytes int64 `json:"datagram_bytes"`
	// PacketsPerSecond is 0 if no rate passed. WireLimit is what Search.WireRate could carry.
	PacketsPerSecond float64 `json:"packets_per_second"`
	WireLimit        float64 `json:"wire_limit_packets_per_second"`
	// WireRate counts each frame with its preamble and gap, and IPRate its IP packet.
	WireRate    float64     `json:"wire_bits_per_second"`
	IPRate      float64     `json:"ip_bits_per_second"`
	LostPercent float64     `json:"lost_percent"`
	Limit       SearchLimit `json:"limit"`
	Trials      []Trial     `json:"trials"`
}

// SearchLimit is what kept a Throughput from being higher.
type SearchLimit string

// The limits. With the last three, the path may carry more.
const (
	SearchLimitPath SearchLimit = "path"
	// SearchLimitLoss is a path that loses datagrams well below the rate that it can deliver.
	SearchLimitLoss SearchLimit = "loss"
	// SearchLimitWire is all of Search.WireRate.
	SearchLimitWire     SearchLimit = "wire"
	SearchLimitServer   SearchLimit = "server's limit"
	SearchLimitSender   SearchLimit = "sending host"
	SearchLimitReceiver SearchLimit = "receiving host"
)

// Trial is one step of a search. Rates are in datagrams a second.
type Trial struct {
	// Asked is 0 for flat out. Arrived is the pace from the first arrival to the last.
	Asked          float64 `json:"asked_per_second"`
	Offered        float64 `json:"sent_per_second"`
	Arrived        float64 `json:"arrived_per_second"`
	Packets        int64   `json:"packets"`
	LostInSender   int64   `json:"lost_in_sender"`
	LostOnPath     int64   `json:"lost_on_path"`
	LostInReceiver int64   `json:"lost_in_receiver"`
	Passed         bool    `json:"passed"`
}

// SearchObserver is an Observer that also follows a search, which has no intervals.
type SearchObserver interface {
	Observer
	// Searched is called for each size, once it is in r.XDPUDT.Search.
	Searched(r *Report, t *Throughput)
}

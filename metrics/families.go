package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdpudt/xdpudt"
)

// family is the series of one name. They differ in at most one label.
type family struct {
	name, help string
	kind       prometheus.ValueType
	label      string
	values     map[string]float64 // by the label's value
}

func gauge(name, help string, v int64) family {
	return family{name, help, prometheus.GaugeValue, "", map[string]float64{"": float64(v)}}
}

func counter(name, help string, v uint64) family {
	return counters(name, help, "", map[string]uint64{"": v})
}

func counters[N uint64 | float64](name, help, label string, values map[string]N) family {
	f := family{name + "_total", help, prometheus.CounterValue, label, make(map[string]float64, len(values))}
	for key, v := range values {
		f.values[key] = float64(v)
	}
	return f
}

// families always returns the same names in the same order.
func families(s xdpudt.EndpointStats) []family {
	return []family{
		gauge("queues", "AF_XDP queues served.", int64(s.Queues)),
		gauge("connections", "Connections that are open or draining.", int64(s.Conns)),
		gauge("buffer_bytes", "Memory in the connections' buffers.", s.MemoryBytes),
		gauge("buffer_limit_bytes", "The cap on xdpudt_buffer_bytes.", s.MemoryLimitBytes),

		counters("connections_opened", "Connections established.", "by",
			map[string]uint64{"accept": s.Accepted, "dial": s.Dialed}),
		counter("connections_failed", "Connections that ended in an error.", s.Failed),
		counter("handshakes_refused", "Handshakes that met a limit or asked for the wrong mode.", s.Refused),

		counter("sent_bytes", "Payload sent, each byte once.", s.BytesSent),
		counter("acknowledged_bytes", "Payload that peers confirmed.", s.BytesAcked),
		counter("received_bytes", "Payload that arrived.", s.BytesReceived),
		counter("sent_packets", "Data packets sent, retransmissions included.", s.PacketsSent),
		counter("resent_packets", "Data packets retransmitted.", s.PacketsResent),
		counter("received_packets", "Data packets that arrived, duplicates included.", s.PacketsReceived),
		counter("duplicate_packets", "Data packets that had arrived before.", s.Duplicates),
		counter("marked_packets", "Packets that reached a peer marked Congestion Experienced.", s.PacketsMarked),
		counter("retransmission_timeouts", "Expiries of the retransmission timer.", s.Timeouts),
		counter("expired_messages", "Messages given up at the end of their TTL.", s.MessagesExpired),

		counters("packets_out", "Packets of data and control sent, by the way that they took.", "by",
			map[string]uint64{"xdp": s.Paths.SentXDP, "kernel": s.Paths.SentKernel}),
		counters("packets_in", "Packets of data and control received, by the way that they took.", "by",
			map[string]uint64{"xdp": s.Paths.ReceivedXDP, "kernel": s.Paths.ReceivedKernel}),
		counters("lost_packets", "Data packets found missing, whether lost on the path or in a host.", "direction",
			map[string]uint64{"send": s.PacketsLost, "receive": s.PacketsMissed}),
		counters("host_dropped_packets", "Packets lost in this host's rings and socket buffers.", "direction",
			map[string]uint64{"send": s.HostDrops.Send, "receive": s.HostDrops.Receive}),
		counters("rejected_packets", "Packets that arrived and were discarded.", "reason", map[string]uint64{
			"checksum":    s.HostDrops.BadChecksum,
			"malformed":   s.HostDrops.Malformed,
			"denied":      s.Denied,
			"stray":       s.Stray,
			"invalid":     s.Invalid,
			"buffer-full": s.BufferDrops,
		}),
		counters("limited_seconds", "Time for which each limit held a sender, summed over connections.", "limit", map[string]float64{
			string(xdpudt.LimitApplication): s.Limited.Application.Seconds(),
			string(xdpudt.LimitPeerWindow):  s.Limited.PeerWindow.Seconds(),
			string(xdpudt.LimitCongestion):  s.Limited.Congestion.Seconds(),
			string(xdpudt.LimitRateCap):     s.Limited.RateCap.Seconds(),
			string(xdpudt.LimitCPU):         s.Limited.CPU.Seconds(),
		}),
	}
}

package samples

import (
	"bytes"
	"encoding/binary"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

const (
	testSnap  = 96
	testGap   = 1234 * time.Nanosecond
	testFirst = 1<<31 - 4 // wraps, as does the sender's clock
)

// dataFrame makes packet i of a flow, 1500 bytes of IP.
func dataFrame(t testing.TB, link layers.LinkType, v6 bool, i uint32) []byte {
	var stack []gopacket.SerializableLayer
	kind, payload := layers.EthernetTypeIPv4, make([]byte, 1472)
	var ip gopacket.SerializableLayer = &layers.IPv4{
		Version: 4, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{198, 18, 0, 1}, DstIP: net.IP{198, 18, 0, 2},
	}
	if v6 {
		kind, payload = layers.EthernetTypeIPv6, payload[20:]
		ip = &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolUDP, SrcIP: net.ParseIP("fd00::1"), DstIP: net.ParseIP("fd00::2")}
	}
	if link == layers.LinkTypeEthernet {
		mac := make(net.HardwareAddr, 6)
		stack = append(stack, &layers.Ethernet{SrcMAC: mac, DstMAC: mac, EthernetType: layers.EthernetTypeDot1Q}, &layers.Dot1Q{Type: kind})
	}
	binary.BigEndian.PutUint32(payload, (testFirst+i)&(1<<31-1))
	binary.BigEndian.PutUint32(payload[8:], i-3)
	buf := gopacket.NewSerializeBuffer()
	stack = append(stack, ip, &layers.UDP{SrcPort: 4000, DstPort: 9000}, gopacket.Payload(payload))
	if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true}, stack...); err != nil {
		t.Fatal(err)
	}
	return buf.Bytes()
}

func captureForms(t testing.TB, packets uint32) map[string][]byte {
	fill := func(link layers.LinkType, v6 bool, write func(gopacket.CaptureInfo, []byte) error) {
		for i := range packets {
			frame := dataFrame(t, link, v6, i)
			at := time.Unix(1e9, 0).Add(time.Duration(i) * testGap)
			if err := write(gopacket.CaptureInfo{Timestamp: at, CaptureLength: testSnap, Length: len(frame)}, frame[:testSnap]); err != nil {
				t.Fatal(err)
			}
		}
	}
	var classic, ng bytes.Buffer
	w := pcapgo.NewWriterNanos(&classic)
	_ = w.WriteFileHeader(testSnap, layers.LinkTypeEthernet)
	fill(layers.LinkTypeEthernet, false, w.WritePacket)
	n, _ := pcapgo.NewNgWriter(&ng, layers.LinkTypeRaw)
	fill(layers.LinkTypeRaw, true, n.WritePacket)
	_ = n.Flush()
	return map[string][]byte{"pcap": classic.Bytes(), "pcapng": ng.Bytes()}
}

func TestCaptures(t *testing.T) {
	for name, file := range captureForms(t, 20) {
		got, err := collect(bytes.NewReader(file))
		if err != nil || len(got.Runs) != 1 || len(got.Packets[1]) != 20 || got.Header.Origin != OriginCapture || got.Header.Note != "" {
			t.Fatalf("%s: %+v, %v", name, got, err)
		}
		first := got.Packets[1][0]
		for i, p := range got.Packets[1] {
			want := Packet{
				Number: first.Number + uint64(i), Bytes: 1500,
				Sent: time.Duration(i) * time.Microsecond, Kernel: first.Kernel + time.Duration(i)*testGap,
			}
			if p != want || first.Number%16 != testFirst%16 {
				t.Errorf("%s: packet %d is %+v, want %+v", name, i, p, want)
			}
		}

		got, err = collect(bytes.NewReader(file[:len(file)-10]))
		if err != nil || len(got.Packets[1]) != 19 || !strings.Contains(got.Header.Note, "cut short after packet 19") {
			t.Errorf("%s, cut short: %d packets, note %q, %v", name, len(got.Packets[1]), got.Header.Note, err)
		}
	}
}

func TestCaptureWithoutAFlow(t *testing.T) {
	for name, file := range captureForms(t, provingRun-1) {
		if _, err := collect(bytes.NewReader(file)); err == nil || !strings.Contains(err.Error(), "no run of UDT data packets") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestCaptureThatClaimsAHugePacket(t *testing.T) {
	for name, file := range captureForms(t, 1) {
		lengths := binary.LittleEndian.AppendUint32(nil, testSnap)
		at := 24 + bytes.Index(file[24:], lengths) // past pcap's own snap length
		copy(file[at:], "\x00\x00\x00\x7f\x00\x00\x00\x7f")
		if _, err := collect(bytes.NewReader(file)); err == nil || !strings.Contains(err.Error(), "damaged capture") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

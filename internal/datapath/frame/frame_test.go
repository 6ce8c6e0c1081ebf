package frame

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"

	"github.com/xdpudt/xdpudt/internal/datapath/checksum"
	"github.com/xdpudt/xdpudt/internal/datapath/link"
)

type ends struct{ from, to netip.AddrPort }

func between(from, to string) ends {
	return ends{netip.MustParseAddrPort(from), netip.MustParseAddrPort(to)}
}

var (
	fromMAC, toMAC = [6]byte{2, 0, 0, 0, 0, 1}, [6]byte{2, 0, 0, 0, 0, 2}
	v4, v6         = between("198.18.0.1:40000", "198.19.255.254:9000"), between("[fd00::1]:40000", "[fd00::ffff:2]:9000")
)

// build returns the IP packet.
func (e ends) build(payload []byte) []byte {
	t, dst := NewTemplate(fromMAC, toMAC, e.from, e.to, false), make([]byte, 64+len(payload))
	return dst[EthernetBytes:t.Build(dst, nil, payload)]
}

// reference builds a frame with an independent library.
func (e ends) reference(t rapid.TB, class uint8, payload []byte) []byte {
	from, to := e.from.Addr().AsSlice(), e.to.Addr().AsSlice()
	ether := &layers.Ethernet{SrcMAC: fromMAC[:], DstMAC: toMAC[:], EthernetType: layers.EthernetTypeIPv4}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, TOS: class, TTL: 64, Flags: layers.IPv4DontFragment, Protocol: 17, SrcIP: from, DstIP: to}
	if e.to.Addr().Is6() {
		ether.EthernetType = layers.EthernetTypeIPv6
		ip = &layers.IPv6{Version: 6, TrafficClass: class, HopLimit: 64, NextHeader: 17, SrcIP: from, DstIP: to}
	}
	udp, buf := &layers.UDP{SrcPort: layers.UDPPort(e.from.Port()), DstPort: layers.UDPPort(e.to.Port())}, gopacket.NewSerializeBuffer()
	if err := udp.SetNetworkLayerForChecksum(ip); err != nil {
		t.Fatal(err)
	}
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(buf, options, ether, ip, udp, gopacket.Payload(payload)); err != nil {
		t.Fatal(err)
	}
	return buf.Bytes()
}

func TestBuildAndParseAgreeWithGopacket(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		e := rapid.SampledFrom([]ends{v4, v6}).Draw(t, "ends")
		e.from = netip.AddrPortFrom(e.from.Addr(), rapid.Uint16().Draw(t, "port"))
		head := rapid.SliceOfN(rapid.Byte(), 0, 20).Draw(t, "head")
		body := bytes.Repeat(rapid.SliceOfN(rapid.Byte(), 0, 9).Draw(t, "body"), rapid.IntRange(0, 990).Draw(t, "times"))
		payload, class := slices.Concat(head, body), rapid.Uint8().Draw(t, "class")

		template, dst := NewTemplate(fromMAC, toMAC, e.from, e.to, class&ect0 != 0), bytes.Repeat([]byte{0xee}, 9100)
		template.SetDSCP(class >> 2)
		n, want := template.Build(dst, head, body), e.reference(t, class&^1, payload)
		if n != template.HeaderBytes()+len(payload) || !bytes.Equal(dst[:n], want[:n]) {
			t.Fatalf("built\n%x, want\n%x", dst[:n], want)
		}

		var p link.Packet
		verdict := new(Parser).Parse(e.reference(t, class, payload)[EthernetBytes:], &p)
		if verdict != Good || p.From != e.from || p.To != e.to || !bytes.Equal(p.Data, payload) || p.CE != (class&3 == 3) {
			t.Fatalf("verdict %d, %+v", verdict, p)
		}
	})
}

func TestIPv4HeaderChecksumAtEveryLength(t *testing.T) {
	template, dst := NewTemplate(fromMAC, toMAC, v4.from, v4.to, true), make([]byte, 1<<16+64)
	for udpBytes := UDPBytes; udpBytes < 1<<16-ipv4Bytes; udpBytes++ {
		if template.writeHeaders(dst, udpBytes); checksum.Fold(checksum.Add(0, dst[EthernetBytes:][:ipv4Bytes])) != 0xffff {
			t.Fatalf("wrong at %d bytes", udpBytes)
		}
	}
}

func TestChecksumOfZero(t *testing.T) {
	for e, withNone := range map[ends]Verdict{v4: Good, v6: BadChecksum} {
		b := e.build([]byte{0, 0})
		b = e.build(b[len(b)-4 : len(b)-2]) // the payload cancels the rest
		check := b[len(b)-4:]
		if binary.BigEndian.Uint16(check) != 0xffff || new(Parser).Parse(b, new(link.Packet)) != Good {
			t.Errorf("%v: a sum of zero was sent as %x, or refused", e.to, check[:2])
		}
		if clear(check[:2]); new(Parser).Parse(b, new(link.Packet)) != withNone {
			t.Errorf("%v: wrong verdict on a packet with no checksum", e.to)
		}
	}
}

func TestUnfinishedChecksum(t *testing.T) {
	for _, e := range []ends{v4, v6} {
		template, dst := NewTemplate(fromMAC, toMAC, e.from, e.to, false), make([]byte, 100)
		frame := dst[:template.BuildUnfinished(dst, []byte("head"), []byte("and body"))]
		for accept, want := range map[bool]Verdict{true: Good, false: BadChecksum} {
			if got := (&Parser{AcceptUnfinished: accept}).Parse(frame[EthernetBytes:], new(link.Packet)); got != want {
				t.Errorf("%v, accept %v: verdict %d", e.to, accept, got)
			}
		}
		udp := frame[template.HeaderBytes()-UDPBytes:] // do as a NIC does
		binary.BigEndian.PutUint16(udp[ChecksumOffset:], ^checksum.Fold(checksum.Add(0, udp)))
		if !bytes.Equal(frame[EthernetBytes:], e.build([]byte("headand body"))) {
			t.Errorf("%v: finishing gives another frame than Build", e.to)
		}
	}
}

func TestDamageIsCaught(t *testing.T) {
	for e, unguarded := range map[ends][]int{v4: nil, v6: {0, 1, 2, 3, 7}} { // class, label and hop limit
		good, parser := e.build([]byte("an odd count of bytes")), Parser{AcceptUnfinished: true}
		for bit := range 8 * len(good) {
			b := bytes.Clone(good)
			if b[bit/8] ^= 1 << (bit % 8); parser.Parse(b, new(link.Packet)) == Good && !slices.Contains(unguarded, bit/8) {
				t.Errorf("%v: missed a flip in byte %d", e.to, bit/8)
			}
		}
		for n := range len(good) {
			if parser.Parse(good[:n], new(link.Packet)) != Malformed {
				t.Errorf("%v: missed a cut at %d bytes", e.to, n)
			}
		}
	}
}

func TestImpossibleSourcesAreRefused(t *testing.T) {
	for _, from := range []string{"0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255", "::", "::1", "ff02::1", "::ffff:198.18.0.1"} {
		e := ends{netip.AddrPortFrom(netip.MustParseAddr(from), 7), v6.to}
		if e.from.Addr().Is4() {
			e.to = v4.to
		}
		if new(Parser).Parse(e.build(nil), new(link.Packet)) != Malformed {
			t.Errorf("accepted a packet from %s", from)
		}
	}
}

func TestLinkLocalAddressesGetTheZone(t *testing.T) {
	parser := Parser{Zone: "eth0"}
	for _, e := range []ends{between("[fe80::1%eth0]:1", "[fe80::2%eth0]:2"), between("[fe80::3%eth0]:1", "[fec0::2]:2")} {
		var p link.Packet
		if parser.Parse(e.build(nil), &p); p.From != e.from || p.To != e.to {
			t.Errorf("got %v to %v, want %v", p.From, p.To, e)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(v4.build([]byte("payload")), true)
	f.Add(v6.build([]byte("payload")), false)
	f.Fuzz(func(t *testing.T, b []byte, mendHeader bool) {
		if b = bytes.Clone(b); mendHeader && len(b) >= ipv4Bytes { // or few inputs would get past it
			clear(b[10:12])
			binary.BigEndian.PutUint16(b[10:], ^checksum.Fold(checksum.Add(0, b[:ipv4Bytes])))
		}
		var p link.Packet
		if new(Parser).Parse(b, &p) != Good {
			return
		}
		rebuilt := ends{p.From, p.To}.build(p.Data)
		udp := len(rebuilt) - len(p.Data) - UDPBytes
		if check := udp + ChecksumOffset; b[check] == 0 && b[check+1] == 0 {
			clear(rebuilt[check : check+2])
		}
		if !bytes.HasPrefix(b[udp:], rebuilt[udp:]) {
			t.Fatalf("accepted %x, which should be %x", b, rebuilt)
		}
	})
}

func eachSize(b *testing.B, run func(b *testing.B, e ends, payload []byte)) {
	for _, c := range []struct {
		ends
		version, mtu, overhead int
	}{{v4, 4, 1500, 28}, {v6, 6, 1500, 48}, {v4, 4, 9000, 28}} {
		b.Run(fmt.Sprintf("ipv%d/mtu%d", c.version, c.mtu), func(b *testing.B) {
			b.SetBytes(int64(c.mtu - c.overhead))
			b.ReportAllocs()
			run(b, c.ends, make([]byte, c.mtu-c.overhead))
		})
	}
}

func BenchmarkBuild(b *testing.B) {
	eachSize(b, func(b *testing.B, e ends, payload []byte) {
		template, dst := NewTemplate(fromMAC, toMAC, e.from, e.to, false), make([]byte, 9014)
		for b.Loop() {
			template.Build(dst, payload[:16], payload[16:])
		}
	})
}

func BenchmarkParse(b *testing.B) {
	eachSize(b, func(b *testing.B, e ends, payload []byte) {
		packet, parser, p := e.build(payload), new(Parser), new(link.Packet)
		for b.Loop() {
			if parser.Parse(packet, p) != Good {
				b.Fatal("refused")
			}
		}
	})
}

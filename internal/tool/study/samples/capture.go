package samples

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

const (
	udtHeaderBytes = 16
	// maxFrameBytes is the largest snap length that tcpdump and Wireshark use.
	maxFrameBytes = 256 << 10
)

var errNoFlow = errors.New("the capture has no run of UDT data packets; capture on the receiving side with a snap length " +
	"of 128 or more and with GRO off (ethtool -K DEV gro off), and note that tcpdump does not see what AF_XDP takes")

// frameSource returns the next frame, which is valid until the next call.
type frameSource func() (data []byte, info gopacket.CaptureInfo, link layers.LinkType, err error)

func openPcap(in io.Reader) (frameSource, error) {
	r, err := pcapgo.NewReader(in)
	if err != nil {
		return nil, err
	}
	r.SetSnaplen(maxFrameBytes) // the reader allocates what the file claims
	return func() ([]byte, gopacket.CaptureInfo, layers.LinkType, error) {
		data, info, err := r.ZeroCopyReadPacketData()
		return data, info, r.LinkType(), err
	}, nil
}

func openPcapng(in io.Reader) (frameSource, error) {
	guard := &blockGuard{in: in}
	r, err := pcapgo.NewNgReader(guard, pcapgo.NgReaderOptions{WantMixedLinkType: true, SkipUnknownVersion: true})
	if err != nil {
		return nil, err
	}
	return func() ([]byte, gopacket.CaptureInfo, layers.LinkType, error) {
		data, info, err := r.ReadPacketData()
		if errors.Is(err, io.EOF) && guard.err != nil {
			err = guard.err // pcapgo takes a file that is cut short for a whole one
		}
		if err != nil {
			return nil, info, 0, err
		}
		link, _ := info.AncillaryData[0].(layers.LinkType)
		return data, info, link, nil
	}, nil
}

func readCapture(in io.Reader, open func(io.Reader) (frameSource, error), sink Sink) (Header, error) {
	flows := newFlowTable(sink)
	frames, err := scanFrames(in, open, flows)
	h := Header{Origin: OriginCapture, KernelStamps: "capture"}
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF) && len(flows.runs) > 0:
		h.Note = fmt.Sprintf("The capture is cut short after packet %d. ", frames)
	case !errors.Is(err, io.EOF):
		return Header{}, fmt.Errorf("damaged capture after packet %d: %w", frames, err)
	case len(flows.runs) == 0:
		return Header{}, errNoFlow
	}
	h.Started = flows.start.UTC().Format(time.RFC3339)
	h.Note += flows.finish()
	return h, nil
}

func scanFrames(in io.Reader, open func(io.Reader) (frameSource, error), flows *flowTable) (frames int64, err error) {
	// pcapgo indexes option values without checking their length.
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("malformed block (%v)", p)
		}
	}()
	next, err := open(in)
	if err != nil {
		return 0, err
	}
	for ; ; frames++ {
		data, info, link, err := next()
		if err != nil {
			return frames, err
		}
		if d, ok := decodeData(data, link); ok {
			d.key.device, d.at = info.InterfaceIndex, info.Timestamp
			flows.add(d)
		}
	}
}

// decodeData picks out what may be a UDT data packet. Sizes come from the IP
// header, so a short snap length does no harm.
func decodeData(frame []byte, link layers.LinkType) (d dataPacket, ok bool) {
	packet := gopacket.NewPacket(frame, link, gopacket.DecodeOptions{Lazy: true, NoCopy: true})
	udp, ok := packet.Layer(layers.LayerTypeUDP).(*layers.UDP)
	if !ok || len(udp.Payload) < udtHeaderBytes || udp.Payload[0]&0x80 != 0 {
		return d, false
	}
	switch ip := packet.NetworkLayer().(type) {
	case *layers.IPv4:
		d.bytes = int(ip.Length)
	case *layers.IPv6:
		d.bytes = 40 + int(ip.Length)
	default:
		return d, false
	}
	if cooked, ok := packet.LinkLayer().(*layers.LinuxSLL2); ok {
		d.key.cookedDevice = cooked.InterfaceIndex
	}
	from, to := packet.NetworkLayer().NetworkFlow().Endpoints()
	fromAddr, _ := netip.AddrFromSlice(from.Raw())
	toAddr, _ := netip.AddrFromSlice(to.Raw())
	d.key.from = netip.AddrPortFrom(fromAddr, uint16(udp.SrcPort))
	d.key.to = netip.AddrPortFrom(toAddr, uint16(udp.DstPort))
	d.seq = binary.BigEndian.Uint32(udp.Payload)
	d.sentMicros = binary.BigEndian.Uint32(udp.Payload[8:])
	d.key.socket = binary.BigEndian.Uint32(udp.Payload[12:])
	return d, true
}

package udplink

import (
	"net/netip"
	"testing"
)

func FuzzParseControl(f *testing.F) {
	for _, addr := range []string{"0.0.0.0:1", "[::]:1"} {
		s, e := &Socket{addr: netip.MustParseAddrPort(addr)}, new(envelope)
		if err := s.address(e, loopback4, netip.AddrPortFrom(loopback4, 2), ecnECT0); err != nil {
			f.Fatal(err)
		}
		f.Add(e.control.bytes()[:e.controlBytes])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		b := new(controlBuffer).bytes()
		if a := parseControl(b[:copy(b, data)]); a.segmentBytes < 0 || a.to.Is4In6() {
			t.Fatalf("got %+v", a)
		}
	})
}

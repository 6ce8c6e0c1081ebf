package engine

import (
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// A cookie is good in the period in which it was made and in the next, and so is a token.
const (
	cookiePeriod, tokenPeriod = 10 * time.Second, 10 * time.Minute

	// CookieLifetime is the longest that a cookie stays good.
	CookieLifetime = 2 * cookiePeriod
	// AddressTokenLifetime is the same for a token.
	AddressTokenLifetime = 2 * tokenPeriod
)

// proofDelay lets the report that proves an address ride on a request, if the client speaks first.
const proofDelay = 200 * time.Microsecond

// AddressToken spares a client the cookie's round trip, since its address has returned one lately.
type AddressToken struct {
	// Word is zero for none.
	Word uint32
	// RTT is what the handshake found that gave it.
	RTT time.Duration
}

// CookieCheck is a listener's side of the handshake up to the cookie's return. It
// keeps no state, so it is safe for concurrent use.
type CookieCheck struct {
	// Secret must be random.
	Secret [16]byte
}

// Admit looks at a client's handshake. If that returns a good cookie or token,
// admitted is true. Otherwise there may be a reply, never longer than the request.
func (g *CookieCheck) Admit(now time.Duration, from netip.AddrPort, h *wire.Handshake) (reply []byte, admitted bool) {
	period := int64(now / cookiePeriod)
	switch h.Step {
	case wire.StepOpen:
		if h.Asks && (h.Cookie == g.AddressToken(now, from.Addr()) || h.Cookie == g.AddressToken(now-tokenPeriod, from.Addr())) {
			return nil, true
		}
		echo := echoOf(h, from.Addr())
		echo.Cookie = g.cookie(period, from, h)
		return echo.Marshal(), false
	case wire.StepConfirm:
		return nil, h.Cookie == g.cookie(period, from, h) || h.Cookie == g.cookie(period-1, from, h)
	default:
		return nil, false
	}
}

// AddressToken returns the word of a token for any port of an address. No cookie is
// made for the zero handshake, which has no socket ID.
func (g *CookieCheck) AddressToken(now time.Duration, addr netip.Addr) uint32 {
	return max(g.cookie(int64(now/tokenPeriod), netip.AddrPortFrom(addr, 0), &wire.Handshake{}), 1)
}

// cookie hashes a secret and fields of fixed length, so no longer message can
// extend it, and needs no HMAC.
func (g *CookieCheck) cookie(period int64, from netip.AddrPort, h *wire.Handshake) uint32 {
	var buf [64]byte
	ip := from.Addr().As16()
	b := append(append(buf[:0], g.Secret[:]...), ip[:]...)
	b = binary.BigEndian.AppendUint16(b, from.Port())
	b = binary.BigEndian.AppendUint64(b, uint64(period))
	b = binary.BigEndian.AppendUint64(b, uint64(h.ID)<<32|uint64(h.ISN))
	sum := sha256.Sum256(b)
	return binary.BigEndian.Uint32(sum[:])
}

func echoOf(h *wire.Handshake, peer netip.Addr) wire.Handshake {
	echo := *h
	echo.Dest, echo.PeerIP = h.ID, peer
	echo.Asks, echo.Offers = false, false
	return echo
}

// Refusal returns the packet that turns an admitted client away.
func Refusal(h *wire.Handshake, peer netip.Addr, why wire.Reason) []byte {
	echo := echoOf(h, peer)
	echo.Step = wire.StepRefused
	if h.Asks {
		echo.Reason = why
	}
	return echo.Marshal()
}

// Accept answers an admitted client, unless it asks for what we do not serve.
// The response is to be sent now, and again for each repeat of h. Both
// directions start from the client's ISN, as libudt demands.
func Accept(p Proposal, h *wire.Handshake, token uint32) (s Session, response []byte, ok bool) {
	if !p.suits(h) {
		return Session{}, nil, false
	}
	p.ISN = h.ISN
	reply := p.handshake(wire.StepConfirm, h.ID, min(p.MSS, int(h.MSS)))
	reply.Cookie, reply.AddressToken = h.Cookie, token
	reply.Offers = h.Asks && !p.Plain
	s = p.session(h, int(reply.Window))
	s.Extended, s.Unconfirmed = reply.Offers, !reply.Offers
	s.Unproved = h.Step == wire.StepOpen
	if h.Asks {
		s.RTT = min(h.Stamp.Duration(), maxRTT)
	}
	return s, reply.Marshal(), true
}

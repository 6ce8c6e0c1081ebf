package engine

import "time"

const (
	// slotCostBytes is about what a packet takes in the receive buffer besides its payload.
	slotCostBytes = 160
	// readerMemory, and a round trip, is for how long a read counts in the reader's favour.
	readerMemory = 50 * time.Millisecond
)

// window is the state of the receive window's auto-tuning. Sizes are in packets.
type window struct {
	// tuned follows what the path needs, so that a slow reader does not fill the most that is allowed.
	tuned, most uint64
	advertised  uint64 // the window's end in the last ACK
	// readBytes is twice what the reader has taken of late.
	readBytes float64
	// behind is true from when more waits than that and the buffer's slack, until all is read.
	behind bool
}

// SetBufferBytes changes the bound on both buffers. The receive buffer cannot
// outgrow the window in the handshake.
func (r *receiver) SetBufferBytes(n int) {
	r.cfg.SendBufferBytes = n
	r.window.most = uint64(min(max(n/r.session.PayloadBytes, plainMinWindow+1), r.session.Window))
	r.ack.dueAt = 0
}

// unreadPackets measures what waits for the reader in full packets, so that short
// ones do not use the window up.
func (r *receiver) unreadPackets() uint64 {
	packets, size := r.next-r.buf.Head(), uint64(r.session.PayloadBytes)
	return min(packets, (uint64(r.unreadBytes)+packets*slotCostBytes+size-1)/size)
}

// windowLimit returns the first packet that there is no space for. A reader that
// keeps up has what the path needs, and one that is behind what it has lately read.
// The limit may thus move back.
func (r *receiver) windowLimit() uint64 {
	if r.closed {
		return r.next
	}
	w, unread := &r.window, r.unreadPackets()
	start := r.next - unread
	limit := start + min(w.tuned, w.most)
	tolerated := uint64(r.buf.SlackBytes()+int64(w.readBytes)) / uint64(r.session.PayloadBytes)
	w.behind = r.hasData() && (w.behind || unread >= tolerated)
	if w.behind {
		limit = min(limit, max(start+tolerated, r.reached))
	}
	unfinished := r.inbox.unfinished()
	if unfinished {
		limit = min(r.next+min(w.tuned, w.most), start+uint64(r.session.Window))
		if r.inbox.awaited && r.buf.Affordable(false) <= r.next {
			r.buf.AskReservation()
		}
	}
	return max(r.next, min(limit, r.buf.Affordable(unfinished)))
}

func (r *receiver) onRead(bytes int) {
	w := &r.window
	w.readBytes = min(w.readBytes+2*float64(bytes), float64(w.tuned)*float64(r.session.PayloadBytes))
	r.checkWindow()
}

// tuneWindow sizes the window, given the packets that arrived over a time.
// A sender needs a round trip of space, more while it speeds up, and more again
// while gaps wait for their retransmissions.
func (r *receiver) tuneWindow(packets float64, over time.Duration) {
	const trips, decay = 4, 256
	w := &r.window
	if memory := r.hostRTT.mean() + readerMemory; r.hasData() {
		w.readBytes *= float64(memory) / float64(memory+over)
	}
	need := uint64(trips*packets*float64(r.hostRTT.mean()+over)/float64(over)) + 2*(r.reached-r.next)
	if readerKeepsUp := r.unreadPackets() < w.tuned/2; readerKeepsUp && need > w.tuned {
		w.tuned = min(need, w.most)
	} else if need < w.tuned/2 {
		w.tuned = max(w.tuned-w.tuned/decay, initialWindow(r.agreedPacketBytes(), r.session.Window))
	}
}

// checkWindow asks for an ACK if the window has opened well beyond the last
// one advertised, and reports whether it did. A sender that it sets
// free has to confirm that ACK.
func (r *receiver) checkWindow() bool {
	limit, advertised := r.windowLimit(), r.window.advertised
	if limit <= advertised || limit-advertised < (limit-r.next)/2 {
		return false
	}
	wasDue := r.ack.dueAt == 0
	r.ack.dueAt, r.ack.confirm = 0, r.ack.confirm || !wasDue || advertised <= r.next
	return !wasDue
}

// onAdvertised follows an ACK whose window ends at limit.
func (r *receiver) onAdvertised(now time.Duration, limit uint64) {
	r.window.advertised, r.granted = limit, max(r.granted, limit)
	r.gaps.missingUpTo(now, min(r.refused, limit)) // there is space now for what was refused
}

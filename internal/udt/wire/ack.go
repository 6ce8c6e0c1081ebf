package wire

// AckForm is the length of an ACK's body, which decides the fields it has.
type AckForm int

// The forms. Each has the fields of those before it.
const (
	AckLight    AckForm = 4  // Next
	AckShort    AckForm = 16 // RTT, RTTVar, Window
	AckFull     AckForm = 24 // ArrivalRate, Capacity
	AckExtended AckForm = 56 // the rest; between xdpudt ends only
)

// Flags are an extended ACK's statements about its sender.
type Flags uint32

// The flags.
const (
	FlagPing     Flags = 1 << iota // answer at once; all before SendNext has been sent
	FlagFin                        // the stream ends at SendNext
	FlagFinished                   // your whole stream has arrived
	FlagClosed                     // nothing beyond Next will be accepted
	FlagBye                        // nothing more is needed; confirm with a shutdown
)

// Ack is the body of an acknowledgement.
type Ack struct {
	Form AckForm
	// Next is the first packet not yet received.
	Next        Seq
	RTT, RTTVar Micros
	// Window is in packets from Next. The rates are in packets per second,
	// and zero or less where there is no estimate.
	Window, ArrivalRate, Capacity int32

	// Reached is the first packet beyond all those seen or found missing.
	Reached Seq
	// Echo is the timestamp of the latest data packet or ping, and Hold the
	// time from its arrival to this ACK.
	Echo, Hold Micros
	// Arrived is when the latest new data came, on the receiver's clock.
	Arrived Micros
	// Bytes of new payload and Marks of congestion are totals that wrap.
	Bytes, Marks uint32
	// SendNext is the next new packet in the other direction.
	SendNext Seq
	Flags    Flags
}

// Append encodes a in its Form.
func (a *Ack) Append(b []byte) []byte {
	end := len(b) + int(a.Form)
	return appendWords(b, uint32(a.Next), uint32(a.RTT), uint32(a.RTTVar), uint32(a.Window),
		uint32(a.ArrivalRate), uint32(a.Capacity), uint32(a.Reached), uint32(a.Echo), uint32(a.Hold),
		uint32(a.Arrived), a.Bytes, a.Marks, uint32(a.SendNext), uint32(a.Flags))[:end]
}

// ParseAck decodes the longest form that body holds.
func ParseAck(body []byte) (Ack, bool) {
	var form AckForm
	for _, f := range [...]AckForm{AckLight, AckShort, AckFull, AckExtended} {
		if len(body) >= int(f) {
			form = f
		}
	}
	var w [AckExtended / 4]uint32
	for i := range int(form / 4) {
		w[i] = be.Uint32(body[4*i:])
	}
	a := Ack{
		Form: form, Next: Seq(w[0]), RTT: Micros(w[1]), RTTVar: Micros(w[2]), Window: int32(w[3]),
		ArrivalRate: int32(w[4]), Capacity: int32(w[5]), Reached: Seq(w[6]), Echo: Micros(w[7]),
		Hold: Micros(w[8]), Arrived: Micros(w[9]), Bytes: w[10], Marks: w[11], SendNext: Seq(w[12]),
		Flags: Flags(w[13]),
	}
	return a, form != 0 && a.Next|a.Reached|a.SendNext <= MaxSeq
}

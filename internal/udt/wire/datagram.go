package wire

// KindDatagram is a packet of the packet tester, which no engine sees. Its Info,
// its Stamp and its body are the tester's own.
const KindDatagram Kind = kindUser | 0x78d0

// IsDatagram reports whether a packet has a whole header of KindDatagram.
func IsDatagram(b []byte) bool { return len(b) >= HeaderBytes && Kind(be.Uint32(b)) == KindDatagram }

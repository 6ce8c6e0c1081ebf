package libudt

import "hash/fnv"

// EndOfMessages ends a series of messages, in either direction. Send it in
// order and without a TTL.
const EndOfMessages = "."

// minMessageBytes keeps the messages of a series distinct.
const minMessageBytes = 8

// Stream returns what a peer with these options sends in stream mode.
func (o Options) Stream() []byte {
	g := generator(o.Seed)
	return g.bytes(int(o.Bytes))
}

// Series returns what a peer with these options sends in message mode, before
// EndOfMessages.
func (o Options) Series() [][]byte {
	g := generator(o.Seed)
	series := make([][]byte, o.Messages)
	for i := range series {
		series[i] = g.bytes(minMessageBytes + int(g.next()%uint32(o.MessageBytes-minMessageBytes+1)))
	}
	return series
}

// Hash is the hash that the peer reports.
func Hash(data []byte) uint64 {
	h := fnv.New64a()
	h.Write(data)
	return h.Sum64()
}

// generator is Knuth's MMIX generator, simple enough to be the same in C++.
type generator uint64

func (g *generator) next() uint32 {
	*g = *g*6364136223846793005 + 1442695040888963407
	return uint32(*g >> 32)
}

func (g *generator) bytes(n int) []byte {
	data := make([]byte, n)
	for i := range data {
		data[i] = byte(g.next() >> 24)
	}
	return data
}

// Package prefetch asks for memory ahead of its use.
package prefetch

// Frames is how many frames ahead a sender asks, which outlasts a trip to memory.
const Frames = 2

// ForWrite starts to take b's cache lines from whoever last read them. A
// zero-copy NIC has, and each store to a frame would wait for that.
func ForWrite(b []byte) { forWrite(b) }

// Package interop holds the tests of xdpudt against other implementations:
// libudt as a peer, and tshark as a reader of what is on the wire.
package interop

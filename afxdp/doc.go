// Package afxdp moves Ethernet frames through a Linux AF_XDP socket.
//
// A Socket serves one queue of one interface and owns its frame memory. To
// send, fill the slice from Reserve, call Commit, and after a batch call Flush.
// To receive, have an XDP program redirect to FD (package bpf has one), wait
// until FD polls readable, and call Receive. None of these blocks or allocates.
//
// Zero-copy drivers transmit only while a native XDP program is attached, so
// attach it before Open, even to send only.
//
// A zero-copy queue receives all of its packets into the socket's buffers, the
// host's other traffic included. A program that redirects without bound makes
// the host deaf whenever the reader falls behind; bpf.Gate prevents that.
//
// The package is empty on systems other than Linux.
package afxdp

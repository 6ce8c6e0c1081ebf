// Package xdpudt is a reliable UDT 4 transport that can bypass the kernel's
// network stack with AF_XDP.
//
// [Listen] and [Dial] stand in for net.Listen and net.Dial. With a nil
// [Config] they use a kernel UDP socket and need no privileges. Naming an
// interface in the Config moves the packets to AF_XDP. [Open] gives one port
// that both listens and dials.
//
// No kernel finishes a connection's work after the process exits. A program
// that has written data calls [Conn.Shutdown] or [Drain] before it ends.
package xdpudt

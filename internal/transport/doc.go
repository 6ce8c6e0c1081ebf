// Package transport has the endpoints and connections behind package xdpudt,
// whose documentation says what the exported methods do. It joins each
// connection's engine to a loop and to the callers who read and write.
//
// Its goroutines keep to these rules:
//
//   - A loop receives and sends for established connections (demux.go and
//     conn_loop.go). It takes no lock of an endpoint. It only tries a connection's,
//     and leaves what it has for a busy connection in that one's backlog.
//   - An endpoint's control goroutine exists while handshakes or stateless resets
//     wait. It takes the endpoint's lock, and never a connection's.
//   - A caller takes either lock, and never both at once. So do the timers, and the
//     goroutines that a loop starts to log, migrate or retire a connection.
//
// So a caller that keeps a connection's lock holds up that connection alone.
package transport

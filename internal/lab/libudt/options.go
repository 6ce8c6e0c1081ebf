// Package libudt runs a peer built on the reference UDT library, to test and
// measure against.
package libudt

import (
	"context"
	"fmt"
	"net/netip"
	"os/exec"
	"time"
)

// Role is how the peer gets its connection.
type Role string

// The roles.
const (
	Listen     Role = "listen"
	Connect    Role = "connect"
	Rendezvous Role = "rendezvous"
)

// Job is what the peer does with its connection.
type Job string

// The jobs.
const (
	Send    Job = "send"    // send Stream or Series, await the ACKs and close
	Receive Job = "receive" // read to the end, to Bytes if set, or to EndOfMessages
	Blast   Job = "blast"   // send at full speed, and report after Duration
	Sink    Job = "sink"    // report what arrives within Duration of the first byte
	Ping    Job = "ping"    // time 64-byte round trips for Duration
	Echo    Job = "echo"    // answer Ping
)

// Options describe one run of the peer.
type Options struct {
	Role Role
	Job  Job
	// Local needs an address, and a port unless the role is Connect. Listen
	// has no Remote.
	Local, Remote netip.AddrPort

	Seed  uint32
	Bytes int64
	// MessageBytes, at least 8, selects message mode and is the longest
	// message. Messages is how many to send.
	MessageBytes, Messages int
	// TTL, in whole milliseconds, and InOrder apply to each message sent.
	TTL     time.Duration
	InOrder bool

	Duration time.Duration
	// MSS and BufferBytes default to the library's own. BufferBytes sizes the
	// UDT and UDP buffers of both directions, and the flight limit.
	MSS, BufferBytes int
}

// Result is what the peer reports. Each job fills its own fields.
type Result struct {
	Bytes int64
	// Hash covers a stream, and Messages has the hash of each message.
	Hash     uint64
	Messages []uint64
	// Seconds is how long Sink counted.
	Seconds float64
	// Sent packets include Resent ones.
	Sent, Resent int64
	RoundTrips   []time.Duration
}

// Command returns the peer's command, for netlab.Host.StartWorker. Its report is
// a Result.
func (o Options) Command(ctx context.Context) (*exec.Cmd, error) {
	path, err := Program()
	if err != nil {
		return nil, err
	}
	inOrder := 0
	if o.InOrder {
		inOrder = 1
	}
	return exec.CommandContext(ctx, path,
		"role="+string(o.Role), "job="+string(o.Job),
		"local="+o.Local.Addr().String(), fmt.Sprint("local-port=", o.Local.Port()),
		"remote="+o.Remote.Addr().String(), fmt.Sprint("remote-port=", o.Remote.Port()),
		fmt.Sprint("seed=", o.Seed), fmt.Sprint("bytes=", o.Bytes),
		fmt.Sprint("message-bytes=", o.MessageBytes), fmt.Sprint("messages=", o.Messages),
		fmt.Sprint("ttl-ms=", o.TTL.Milliseconds()), fmt.Sprint("in-order=", inOrder),
		fmt.Sprint("duration-ms=", o.Duration.Milliseconds()),
		fmt.Sprint("mss=", o.MSS), fmt.Sprint("buffer-bytes=", o.BufferBytes),
	), nil
}

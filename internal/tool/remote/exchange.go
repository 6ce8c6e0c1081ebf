// Package remote runs a command, or a benchmark's server, on a host that the
// system's ssh logs in to. The two ends swap one-time public keys over ssh, and
// then connect over UDP:
//
//	server: any text from login scripts, then its hello
//	client: its hello
//	both:   frames of package mux, with the messages below
//
// If both hellos name protocol 2, package multipath carries those frames.
package remote

import (
	"bufio"
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"
)

const (
	// baseProtocol is what the client names on the remote command line. A server
	// that does not speak it says so. Later ones are agreed in the hellos.
	baseProtocol = 1
	// multipathProtocol lets the data move between UDP and ssh at any time.
	multipathProtocol = 2
)

const (
	// helloMark is followed by a line of JSON.
	helloMark = "\x00xdpudt-hello "

	maxScriptTextBytes = 4 << 20
	maxHelloBytes      = 4 << 10
	maxCommandBytes    = 128 << 10 // Linux's limit on one argument
)

var errTooMuchText = fmt.Errorf("over %d MiB of other text came first", maxScriptTextBytes>>20)

// hello introduces one end.
type hello struct {
	// Protocol is the latest that this end speaks. Zero means baseProtocol.
	Protocol int               `json:"protocol,omitempty"`
	Key      ed25519.PublicKey `json:"key,omitempty"`
	// Port is zero if this end will not use UDP.
	Port uint16 `json:"port,omitempty"`

	// The fields from here to ClientAddr are a server's.

	// Error says why it cannot go on.
	Error string `json:"error,omitempty"`
	// NoPort means that Error is about UDP alone, which a client of
	// multipathProtocol can do without.
	NoPort bool `json:"no_port,omitempty"`
	// HandOver says why it would not run the command as sshd does.
	HandOver string `json:"hand_over,omitempty"`
	// NoSFTP makes a client of baseProtocol hand over, too.
	NoSFTP bool `json:"no_sftp,omitempty"`
	// Addr and ClientAddr are the ends of ssh's connection, if it knows them.
	Addr       netip.Addr `json:"addr,omitzero"`
	ClientAddr netip.Addr `json:"client_addr,omitzero"`

	// UDPOnly and Timeout are a client's, for both ends' multipath.Config.
	UDPOnly bool          `json:"udp_only,omitempty"`
	Timeout time.Duration `json:"timeout_ns,omitempty"`
}

func (h hello) multipath() bool { return h.Protocol >= multipathProtocol }

func (h hello) send(w io.Writer) error {
	body, err := json.Marshal(h)
	if err == nil {
		_, err = fmt.Fprintf(w, "%s%s\n", helloMark, body)
	}
	return err
}

// readHello also returns the text that came before it.
func readHello(r *bufio.Reader) (h hello, before []byte, err error) {
	if before, err = skipPast(r, helloMark); err != nil {
		return h, before, err
	}
	line, err := skipPastWithin(r, "\n", maxHelloBytes)
	if errors.Is(err, errTooMuchText) {
		return h, before, fmt.Errorf("the peer's hello is over %d KiB", maxHelloBytes>>10)
	}
	if err != nil {
		return h, before, err
	}
	if err := json.Unmarshal(line, &h); err != nil {
		return hello{}, before, fmt.Errorf("the peer's hello is malformed: %w", err)
	}
	if h.Error == "" && !h.NoSFTP && (len(h.Key) != ed25519.PublicKeySize || h.Port == 0 && !h.multipath()) {
		return hello{}, before, errors.New("the peer's hello lacks a key or a port")
	}
	return h, before, nil
}

// findHello returns the first valid hello in text, and where it begins.
func findHello(text []byte) (h hello, at int, found bool) {
	for ; ; at++ {
		skipped := bytes.Index(text[at:], []byte(helloMark))
		if skipped < 0 {
			return hello{}, 0, false
		}
		at += skipped
		if h, _, err := readHello(bufio.NewReader(bytes.NewReader(text[at:]))); err == nil {
			return h, at, true
		}
	}
}

// skipPast reads through mark, and returns what came before it or before an error.
func skipPast(r *bufio.Reader, mark string) ([]byte, error) {
	return skipPastWithin(r, mark, maxScriptTextBytes)
}

func skipPastWithin(r *bufio.Reader, mark string, limit int) (text []byte, err error) {
	for len(text) < limit+len(mark) {
		c, err := r.ReadByte()
		if err != nil {
			return text, err
		}
		text = append(text, c)
		if before, found := bytes.CutSuffix(text, []byte(mark)); found {
			return before, nil
		}
	}
	return text, errTooMuchText
}

// message has one field set.
type message struct {
	// Run starts the command. It is bytes, since JSON's strings must be UTF-8.
	Run []byte `json:"run,omitempty"`
	// GiveUp tells the server that the client has stopped trying UDP.
	GiveUp bool `json:"give_up,omitempty"`
	// Exit follows the end of the command's output.
	Exit *exit `json:"exit,omitempty"`
}

type exit struct {
	Status uint8 `json:"status"`
	View   view  `json:"view"`
}

func (m message) encode() []byte {
	body, _ := json.Marshal(m) // numbers and bytes cannot fail
	return body
}

func parseMessage(body []byte) (m message, err error) {
	if err := json.Unmarshal(body, &m); err != nil {
		return message{}, fmt.Errorf("the peer's message is malformed: %w", err)
	}
	if len(m.Run) > maxCommandBytes {
		return message{}, errLongCommand
	}
	return m, nil
}

var errLongCommand = fmt.Errorf("the command is over %d KiB: put it in a script", maxCommandBytes>>10)

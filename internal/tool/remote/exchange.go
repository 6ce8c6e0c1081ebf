// Package remote runs a command, or a benchmark's server, on a host that the
// system's ssh logs in to. The two ends swap one-time public keys over ssh, and
// then meet over UDP:
//
//	client: the knock
//	server: any text from login scripts, then its hello
//	client: its hello
//	both:   frames of package mux, with the messages below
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
)

// Protocol is the version of the exchange. The client names it on the remote
// command line, and a server that does not speak it says so.
const Protocol = 1

const (
	// knock is sent unasked, so that a forced command that waits for a protocol
	// of its own fails instead of hanging.
	knock = "xdpudt ssh needs a login that can run xdpudt\n"
	// helloMark is followed by a line of JSON.
	helloMark = "\x00xdpudt-hello "

	maxNoiseBytes   = 4 << 20
	maxHelloBytes   = 4 << 10
	maxCommandBytes = 128 << 10 // Linux's limit on one argument
)

var errNoisy = fmt.Errorf("over %d MiB of other text came first", maxNoiseBytes>>20)

// hello introduces one end.
type hello struct {
	// Error, from a server, takes the place of everything else.
	Error string `json:"error,omitempty"`
	// NoSFTP, from a server, does too: it was asked for sftp, and has no program for it.
	NoSFTP bool `json:"no_sftp,omitempty"`

	Key  ed25519.PublicKey `json:"key,omitempty"`
	Port uint16            `json:"port,omitempty"`
	// Addr is the server's address in ssh's connection, if it knows that.
	Addr netip.Addr `json:"addr,omitzero"`
}

func (h hello) send(w io.Writer) error {
	body, err := json.Marshal(h)
	if err == nil {
		_, err = fmt.Fprintf(w, "%s%s\n", helloMark, body)
	}
	return err
}

// readHello also returns the text that came before it.
func readHello(r *bufio.Reader) (h hello, noise []byte, err error) {
	if noise, err = skipPast(r, helloMark); err != nil {
		return h, noise, err
	}
	line, err := skipPastWithin(r, "\n", maxHelloBytes)
	if errors.Is(err, errNoisy) {
		return h, noise, fmt.Errorf("the peer's hello is over %d KiB", maxHelloBytes>>10)
	}
	if err != nil {
		return h, noise, err
	}
	if err := json.Unmarshal(line, &h); err != nil {
		return hello{}, noise, fmt.Errorf("the peer's hello is malformed: %w", err)
	}
	if h.Error == "" && !h.NoSFTP && (len(h.Key) != ed25519.PublicKeySize || h.Port == 0) {
		return hello{}, noise, errors.New("the peer's hello lacks a key or a port")
	}
	return h, noise, nil
}

// skipPast reads through mark, and returns what came before it or before an error.
func skipPast(r *bufio.Reader, mark string) ([]byte, error) {
	return skipPastWithin(r, mark, maxNoiseBytes)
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
	return text, errNoisy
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

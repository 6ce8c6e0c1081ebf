package remote

import (
	"strconv"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/sshargs"
)

// ServerCommand is the hidden command that runs the remote end.
const ServerCommand = "ssh-remote"

// Remote holds the settings that the remote end gets on its command line.
type Remote struct {
	Ports       Ports
	Dev         string
	Rate        xdpudt.BitRate
	PeerTimeout time.Duration
}

func (r Remote) config(dev string) *xdpudt.Config {
	// A connector ends its own dials.
	return &xdpudt.Config{Interface: dev, MaxRate: r.Rate, PeerTimeout: r.PeerTimeout, DialTimeout: time.Hour}
}

// Service is what the remote end is started for.
type Service string

// The services.
const (
	Shell Service = "shell"
	SFTP  Service = "sftp"
	Bench Service = "bench"
)

// Target says how to start the remote end.
type Target struct {
	SSH  sshargs.Program
	Line sshargs.Line
	// Path is the remote xdpudt.
	Path string
	// StartTimeout is how long after authentication the remote end may take to
	// say hello, before something else is thought to be running. Zero selects a default.
	StartTimeout time.Duration
	Remote

	settings sshargs.Settings
}

// loginLine is the command line of the ssh that starts the remote end.
func (t Target) loginLine(service Service) sshargs.Line {
	words := []string{t.Path, ServerCommand, strconv.Itoa(baseProtocol), string(service), "--peer-timeout", t.PeerTimeout.String()}
	if t.Ports.First != 0 {
		words = append(words, "--ports", t.Ports.String())
	}
	if t.Dev != "" {
		words = append(words, "--remote-dev", t.Dev)
	}
	if t.Rate != 0 {
		words = append(words, "--bitrate", strconv.FormatFloat(float64(t.Rate), 'f', -1, 64))
	}
	for i, word := range words {
		words[i] = sshargs.Quote(word)
	}
	if service != Bench {
		// This keeps the shell from replacing itself, so that currentAccount can read its environment.
		words = append(words, "&&", "exit")
	}
	return t.Line.Running(strings.Join(words, " "), "ns")
}

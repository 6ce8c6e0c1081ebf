package remote

import (
	"context"
	"errors"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// maxShownTextBytes bounds the notice about a login script's output.
const maxShownTextBytes = 200

// Client runs one command, with this process's standard streams.
type Client struct {
	Target
	// LocalDev is this end's interface for AF_XDP.
	LocalDev string
	// ConnectTimeout is how long to wait for UDP. Zero follows the round-trip time.
	ConnectTimeout time.Duration
	// EndOnSilence ends the session if the peer is silent for PeerTimeout on both
	// paths. Otherwise that only ends the connection over UDP.
	EndOnSilence bool
	// NoFallback makes it an error that UDP does not get through. The command
	// then starts only once it does.
	NoFallback bool
	// Stats asks for a report at the end.
	Stats bool
	Warn  Warner

	input *input
}

// Outcome is how a command ended.
type Outcome struct {
	// Status is the command's, or like ssh's 255 if a signal killed it.
	Status int
	// Report is nil if ssh alone carried the session.
	Report *Report
}

// Run runs the command. It closes standard input and output when their streams
// end. To hand over to ssh, it usually replaces the process.
func (c *Client) Run(ctx context.Context) (Outcome, error) {
	outcome, err := c.run(ctx)
	if h, ok := errors.AsType[*HandOver](err); ok {
		return c.handOver(ctx, h)
	}
	if err == nil && c.Stats && outcome.Report != nil {
		for _, line := range outcome.Report.Lines() {
			c.Warn("%s", line)
		}
	}
	return outcome, err
}

func (c *Client) run(ctx context.Context) (Outcome, error) {
	began := time.Now()
	service, command, err := c.request(ctx)
	if err != nil {
		return Outcome{}, err
	}
	c.input = new(input)
	if !c.nullInput() {
		c.input.source = newStdio(unix.Stdin)
	}
	s, err := c.start(ctx, service)
	if err != nil {
		return Outcome{}, err
	}
	l := s.login
	defer l.kill()
	var adopted *Outcome
	if c.NoFallback {
		err = s.require(ctx)
	} else {
		adopted, err = c.awaitOrAdopt(ctx, s)
	}
	if adopted != nil {
		return *adopted, err
	}
	if err == nil {
		err = c.checkHello(l.server)
	}
	if err != nil {
		if s.output == nil && s.greeted {
			l.await() // an orderly end leaves no ControlMaster's socket or forwarded port behind
		}
		return Outcome{}, err
	}
	c.warnOfDifferences(service, s.text)
	outcome, err := (&session{Client: c, login: l, exit: make(chan *exit, 1)}).run(ctx, command)
	if err == nil {
		outcome.Report.Elapsed = time.Since(began)
		l.leave(ctx)
	}
	return outcome, err
}

func (c *Client) checkHello(server hello) error {
	switch {
	case server.HandOver != "":
		return &HandOver{Cause: c.remoteError(server.HandOver)}
	case server.NoSFTP:
		return &HandOver{Cause: c.remoteError("there is no sftp-server program")}
	case server.Error == "" || server.NoPort && !c.NoFallback:
		return nil
	case !server.multipath() && strings.HasSuffix(server.Error, errNoPort.Error()):
		return &HandOver{Cause: c.remoteError(server.Error)}
	}
	return c.remoteError(server.Error)
}

func (c *Client) warnOfDifferences(service Service, scriptText []byte) {
	if len(scriptText) > 0 && service == Shell {
		c.Warn("left out of the output, as it came before the command on %s: %.*q", c.Line.Host, maxShownTextBytes, scriptText)
	}
	if (c.NoFallback || c.Stats) && c.settings.Has("localforward", "remoteforward", "dynamicforward", "tunnel") {
		c.Warn("forwarded connections go through ssh: --no-fallback and --stats cover only the command's own data")
	}
}

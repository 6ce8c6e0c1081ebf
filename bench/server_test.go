package bench

import (
	"context"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func serve(t *testing.T, s *Server) (addr string) {
	listener, err := xdpudt.Listen("127.0.0.1:0", nil)
	must(t, err)
	served := make(chan error)
	go func() { served <- s.Serve(t.Context(), listener) }()
	t.Cleanup(func() {
		must(t, <-served)
		must(t, listener.Endpoint().Close())
	})
	return listener.Addr().String()
}

// script is a client that the test drives message by message.
type script struct {
	t    *testing.T
	conn *xdpudt.Conn
}

func open(t *testing.T, addr, opening string) script {
	conn, err := xdpudt.Dial(t.Context(), addr, nil)
	must(t, err)
	t.Cleanup(func() { _ = conn.Abort() })
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = conn.Write([]byte(opening))
	must(t, err)
	return script{t, conn}
}

func (s script) say(m message) script {
	must(s.t, writeMessage(s.conn, m))
	return s
}

func (s script) hear() message {
	s.t.Helper()
	m, err := readMessage(s.conn, maxServerMessageBytes)
	must(s.t, err)
	return m
}

func (s script) fails(want string) {
	s.t.Helper()
	if m := s.hear(); !strings.Contains(m.Error, want) {
		s.t.Errorf("the server said %+v, want an error with %q", m, want)
	}
}

func (s script) isDropped() {
	s.t.Helper()
	if _, err := io.ReadAll(s.conn); !errors.Is(err, xdpudt.ErrReset) {
		s.t.Errorf("got %v, want a reset", err)
	}
}

const greeting = controlMagic + string(rune(protocolVersion))

// begin goes as far as the flow of data.
func begin(t *testing.T, addr string, o Options) (control, data script, cookie string) {
	control = open(t, addr, greeting).say(message{Hello: &o})
	cookie = control.hear().Welcome.Cookie
	data = open(t, addr, string(streamHeader(cookie, 0)))
	control.hear()
	return control.say(message{Ready: &Link{}}), data, cookie
}

func works(t *testing.T, addr string) {
	t.Helper()
	r, err := (&Client{Options: Options{Bytes: 1 << 20, Streams: 2, Bidir: true, Verify: true, Latency: LatencyLoaded}}).Run(t.Context(), addr)
	if err != nil || r.End.SumReceived.Bytes != 1<<20 || !r.XDPUDT.Verified {
		t.Errorf("a good client got %v, %+v", err, r.End.SumReceived)
	}
}

func TestServerRefusesBadClients(t *testing.T) {
	t.Parallel()
	addr := serve(t, &Server{Limits: Limits{Clients: 1}, Watch: Watch{StallTimeout: 3 * time.Second}})
	open(t, addr, "GET / HTTP/1.0\r\n").isDropped()
	open(t, addr, string(streamHeader(strings.Repeat("x", cookieBytes), 0))).isDropped()
	open(t, addr, controlMagic+"\x63").fails("version 99")
	open(t, addr, greeting+"\xff\xff\xff\xff").fails("does not speak")
	open(t, addr, greeting+"\x00\x00\x00\x01{").fails("malformed")
	open(t, addr, greeting).say(message{Ready: &Link{}}).fails("other than a request")
	open(t, addr, greeting).say(message{Hello: &Options{Streams: 1e6}}).fails("from 1 to 128")
	open(t, addr, greeting).say(message{Hello: &Options{ServerCPU: new(0)}}).fails("choose its CPU")

	control, data, cookie := begin(t, addr, Options{Bytes: 100, Verify: true})
	open(t, addr, string(streamHeader(cookie, 0))).isDropped()
	open(t, addr, string(streamHeader(cookie, 9))).isDropped()
	_, err := data.conn.Write(append(newPattern(cookie, 0).at(0, 0, 70)[:70:70], make([]byte, 30)...))
	must(t, err)
	control.fails("verification failed: byte 7")

	control, data, _ = begin(t, addr, Options{Bytes: 100})
	must(t, data.conn.CloseWrite())
	control.say(message{Totals: &totals{Streams: []streamTotals{{Bytes: 100}}}}).fails("the server counted 0 bytes, but the client 100")

	control, data, _ = begin(t, addr, Options{Bytes: 100})
	must(t, data.conn.CloseWrite())
	control.say(message{Totals: &totals{}}).fails("another number of streams")

	control, _, _ = begin(t, addr, Options{Duration: Forever})
	control.fails("no data has moved")
	works(t, addr)
}

// A client that is alive but falls silent is dropped, in whichever phase.
func TestEveryPhaseHasADeadline(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for the real deadline")
	}
	t.Parallel()
	addr := serve(t, &Server{})
	mute, noHello := open(t, addr, ""), open(t, addr, greeting)
	noStreams := open(t, addr, greeting).say(message{Hello: &Options{}})
	noStreams.hear()
	noStart := open(t, addr, greeting).say(message{Hello: &Options{}})
	open(t, addr, string(streamHeader(noStart.hear().Welcome.Cookie, 0)))
	noStart.hear()
	noTotals, data, _ := begin(t, addr, Options{})
	must(t, data.conn.CloseWrite())
	works(t, addr)

	mute.isDropped()
	noHello.fails("did not send a request")
	noStreams.fails("only 0 of 1 streams")
	noStart.fails("did not send its go-ahead")
	noTotals.fails("did not send its totals")
}

func TestProbeTakesASeat(t *testing.T) {
	t.Parallel()
	addr := serve(t, &Server{Limits: Limits{Clients: 1}})
	control, _, _ := begin(t, addr, Options{Duration: Forever})
	open(t, addr, probe.Magic).isDropped()
	control.say(message{Error: "enough"})
}

func TestRateLimitCoversWhatAProbeIsSent(t *testing.T) {
	t.Parallel()
	conn, err := xdpudt.Dial(t.Context(), serve(t, &Server{Limits: Limits{Rate: 1e5}}), nil)
	must(t, err)
	err = probe.Receive(t.Context(), conn, func(r *probe.Receiver) error {
		_, _, err := r.Goodput(probe.MaxBulkTime)
		return err
	})
	if err == nil {
		t.Errorf("the server sent %d bytes unhindered", conn.Stats().BytesReceived)
	}
}

func TestServerThatIsNotOurs(t *testing.T) {
	t.Parallel()
	listener, err := xdpudt.Listen("127.0.0.1:0", nil)
	must(t, err)
	defer listener.Endpoint().Close()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			_ = writeMessage(conn, message{Error: "no\x1b[2J"})
		}
	}()
	r, err := new(Client).Run(t.Context(), listener.Addr().String())
	if err == nil || r.Error != "the server says: no [2J" {
		t.Errorf("got %v and %q", err, r.Error)
	}

	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := new(Client).Run(ctx, listener.Addr().String()); !errors.Is(err, ErrInterrupted) {
		t.Errorf("a silent server gave %v", err)
	}
}

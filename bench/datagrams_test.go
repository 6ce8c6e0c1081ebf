package bench

import (
	"context"
	"strings"
	"testing"
	"time"
)

func TestDatagramsAreAllAccountedFor(t *testing.T) {
	t.Parallel()
	addr := serve(t, &Server{})
	for _, o := range []Options{
		{Blocks: 3000, BlockBytes: 16, Streams: 2, Bidir: true, MSS: 1}, // which does not apply
		{Omit: 50 * time.Millisecond, Duration: 50 * time.Millisecond, Rate: 1e7, Reverse: true, DSCP: 10},
	} {
		o.Datagrams, o.Verify = true, true
		r, err := (&Client{Options: o}).Run(t.Context(), addr)
		must(t, err)
		if x := r.XDPUDT; !x.Verified || x.Received+x.LostInSender+x.LostOnPath+x.LostInReceiver != r.End.SumSent.Packets || x.Duplicates != 0 {
			t.Errorf("%+v: of %d: %+v", o, r.End.SumSent.Packets, x.DatagramTotals)
		}
	}
	r, err := (&Client{Options: Options{Datagrams: true, Search: true, BlockBytes: 100, Duration: minTrial, Rate: 1e7}}).Run(t.Context(), addr)
	must(t, err)
	if frames := r.XDPUDT.Search.Frames; len(frames) != 1 || frames[0].FrameBytes != 146 || len(frames[0].Trials) == 0 {
		t.Errorf("found %+v", frames)
	}
}

// connected returns a client's test that is about to send, for a test to tamper with.
func connected(t *testing.T, addr string, o Options) *session {
	s := &session{test: test{isClient: true, report: NewReport()}}
	var err error
	s.opt, err = o.resolve()
	must(t, err)
	t.Cleanup(func() {
		_ = s.end(context.Background(), ErrInterrupted)
		s.closeEndpoints()
	})
	must(t, s.connect(t.Context(), addr))
	return s
}

func TestServerHoldsADatagramClientToItsWord(t *testing.T) {
	t.Parallel()
	addr := serve(t, &Server{Limits: Limits{Rate: 1e6, RateWindow: 100 * time.Millisecond}})
	failsWith := func(err error, want string) {
		t.Helper()
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
	s := connected(t, addr, Options{Datagrams: true, Rate: 1e5, Duration: time.Minute})
	s.opt.Rate = 1e8
	failsWith(s.measure(t.Context()), "that this server allows it")

	s = connected(t, addr, Options{Datagrams: true, Rate: 1e5, Blocks: 1, BlockBytes: 100, Verify: true})
	s.pattern[20] ^= 1
	failsWith(s.measure(t.Context()), "verification failed: 1 datagrams")

	for next, want := range map[trial]string{
		{100, 0}: "more than this server allows", {100, 2e6}: "more than this server allows",
		{15, 1e3}: "out of range", {1 << 40, 1e3}: "out of range", {100, -1}: "out of range",
	} {
		s = connected(t, addr, Options{Datagrams: true, Search: true, Reverse: true})
		must(t, s.control.send(message{Trial: &next}))
		failsWith(s.awaitReady(t.Context()), want)
	}
}

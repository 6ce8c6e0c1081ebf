package multipath

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"io"
	"math"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

var (
	seeds     = flag.Uint64("seeds", 25, "cases of each property test")
	firstSeed = flag.Uint64("seed", 0, "the first seed")
)

func eachSeed(t *testing.T, test func(t *testing.T, rng *rand.Rand)) {
	count := *seeds
	if testing.Short() {
		count /= 8
	}
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		synctest.Test(t, func(t *testing.T) {
			t.Cleanup(func() {
				if t.Failed() {
					t.Logf("run it with -seed %d -seeds 1", seed)
				}
			})
			test(t, rand.New(rand.NewPCG(seed, 0)))
		})
	}
}

func logUniform(rng *rand.Rand, least, most float64) float64 {
	return least * math.Pow(most/least, rng.Float64())
}

func duration(rng *rand.Rand, least, most time.Duration) time.Duration {
	return time.Duration(logUniform(rng, float64(least), float64(most)))
}

// pattern repeats in every stream. Its length is a prime, so that no lost or
// doubled frame goes unseen.
var pattern = func() []byte {
	p := make([]byte, 1_000_003)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p) // it never fails
	return p
}()

func patternAt(offset, most int64) []byte {
	rest := pattern[offset%int64(len(pattern)):]
	return rest[:min(int64(len(rest)), most)]
}

// transfer sends so many bytes from one end, checks them at the other, and
// returns the time taken. pause, if not nil, is called before each read.
func (n *network) transfer(t *testing.T, from int, total int64, pause func()) time.Duration {
	began := time.Now()
	go func() {
		for sent := int64(0); sent < total; {
			done, err := n.ends[from].Write(patternAt(sent, total-sent))
			if err != nil {
				return
			}
			sent += int64(done)
		}
	}()
	hang := time.AfterFunc(time.Hour, func() { n.ends[1-from].fail(errors.New("it hangs")) })
	defer hang.Stop()
	buffer := make([]byte, 100_000)
	for got := int64(0); got < total; {
		if pause != nil {
			pause()
		}
		want := patternAt(got, min(total-got, int64(len(buffer))))
		_, err := io.ReadFull(n.ends[1-from], buffer[:len(want)])
		if err != nil || !bytes.Equal(buffer[:len(want)], want) {
			t.Errorf("the stream is wrong after %d of %d bytes: %v", got, total, err)
			break
		}
		got += int64(len(want))
	}
	return time.Since(began)
}

func TestNoByteIsLostOrDoubled(t *testing.T) {
	eachSeed(t, func(t *testing.T, rng *rand.Rand) {
		rate := logUniform(rng, 1e5, 2e6)
		n := newNetwork(t.Context(), rate, duration(rng, time.Millisecond, 300*time.Millisecond), Config{})
		var transfers sync.WaitGroup
		for from := range n.ends {
			total, readerRNG := int64(rate*logUniform(rng, 0.1, 20)), rand.New(rand.NewPCG(rng.Uint64(), 0))
			transfers.Go(func() {
				n.transfer(t, from, total, func() {
					if readerRNG.IntN(50) == 0 {
						time.Sleep(duration(readerRNG, time.Millisecond, 20*time.Second))
					}
				})
			})
		}
		n.ends[0].Open()
		for range 12 {
			time.Sleep(duration(rng, time.Millisecond, 5*time.Second))
			switch end := rng.IntN(2); rng.IntN(6) {
			case 0:
				n.connectUDP()
			case 1:
				if n.breakUDP != nil {
					n.breakUDP()
				}
			case 2:
				n.udp[end].setRate(0)
			case 3:
				n.udp[end].setRate(logUniform(rng, 1e4, 1e7))
			case 4:
				n.udp[end].setRate(unlimited)
			case 5:
				n.wire[end].setRate(0)
				time.Sleep(duration(rng, time.Second, 3*time.Minute))
				n.wire[end].setRate(rate)
			}
		}
		transfers.Wait()
	})
}

// randomNetwork returns the rate that ssh alone would have, too.
func randomNetwork(t *testing.T, rng *rand.Rand) (n *network, wireRate, sshRate float64) {
	wireRate = logUniform(rng, 1e5, 5e6)
	rtt := duration(rng, 200*time.Microsecond, 200*time.Millisecond)
	n = newNetwork(t.Context(), wireRate, rtt, Config{})
	n.connectUDP()
	n.ends[0].Open()
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("%.0f bytes/s, RTT %v", wireRate, rtt)
		}
	})
	return n, wireRate, min(wireRate, openSSHWindowBytes/rtt.Seconds())
}

const transferSeconds = 30

func TestCutOrPolicedUDPCostsLittleTime(t *testing.T) {
	eachSeed(t, func(t *testing.T, rng *rand.Rand) {
		n, _, sshRate := randomNetwork(t, rng)
		share := []float64{0, logUniform(rng, 0.01, 0.2), 0.2 + 0.8*rng.Float64()}[rng.IntN(3)]
		from := time.Duration(rng.IntN(2)) * duration(rng, time.Second, 20*time.Second)
		time.AfterFunc(from, func() { n.udp[0].setRate(share * sshRate) })
		took := n.transfer(t, 0, int64(transferSeconds*sshRate), nil)
		if took.Seconds() > 1.35*transferSeconds {
			t.Errorf("with UDP at %.2f of ssh from %v on, it took %v, and ssh %d s", share, from, took, transferSeconds)
		}
	})
}

func TestHealthyUDPKeepsTheData(t *testing.T) {
	if testing.Short() {
		t.Skip("moves hundreds of megabytes")
	}
	eachSeed(t, func(t *testing.T, rng *rand.Rand) {
		n, wireRate, _ := randomNetwork(t, rng)
		n.ssh[0].setRate(wireRate * logUniform(rng, 0.05, 2))
		total := int64(transferSeconds * wireRate)
		took := n.transfer(t, 0, total, nil)
		if overSSH := n.sshPipes[0].written.Load(); took.Seconds() > 1.1*transferSeconds || overSSH > total/10 {
			t.Errorf("it took %v for %d s, and ssh carried %d of %d bytes", took, transferSeconds, overSSH, total)
		}
	})
}

func TestTheDataReturnsToUDP(t *testing.T) {
	if testing.Short() {
		t.Skip("moves hundreds of megabytes")
	}
	eachSeed(t, func(t *testing.T, rng *rand.Rand) {
		n, wireRate, _ := randomNetwork(t, rng)
		n.ssh[0].setRate(wireRate / 10)
		n.udp[0].setRate(0)
		outage := duration(rng, time.Second, 20*time.Second)
		time.AfterFunc(outage, func() { n.udp[0].setRate(unlimited) })
		took := n.transfer(t, 0, int64(transferSeconds*wireRate), nil)
		if took > outage+maxRaceInterval+(transferSeconds+5)*time.Second {
			t.Errorf("it took %v after an outage of %v", took, outage)
		}
	})
}

func TestALongFastPathIsFilledWithoutSSH(t *testing.T) {
	if testing.Short() {
		t.Skip("moves hundreds of megabytes")
	}
	synctest.Test(t, func(t *testing.T) {
		const gigabit, seconds = 125e6, 3
		n := newNetwork(t.Context(), gigabit, 150*time.Millisecond, Config{})
		n.connectUDP()
		n.ends[0].Open()
		took := n.transfer(t, 0, seconds*gigabit, nil)
		if _, overSSH := n.ends[1].Bytes(); took.Seconds() > seconds+0.2 || n.sshPipes[0].written.Load() > initialBytes {
			t.Errorf("it took %v, with %d bytes by ssh", took, overSSH)
		}
	})
}

func TestABriefDipKeepsALongPathOnUDP(t *testing.T) {
	if testing.Short() {
		t.Skip("moves hundreds of megabytes")
	}
	synctest.Test(t, func(t *testing.T) {
		const rate = 25e6
		n := newNetwork(t.Context(), rate, 200*time.Millisecond, Config{})
		n.connectUDP()
		n.ends[0].Open()
		time.AfterFunc(4*time.Second, func() { n.udp[0].setRate(rate / 10) })
		time.AfterFunc(6500*time.Millisecond, func() { n.udp[0].setRate(unlimited) })
		n.transfer(t, 0, 6*rate, nil)
		if overSSH := n.sshPipes[0].written.Load(); overSSH > initialBytes {
			t.Errorf("ssh carried %d bytes", overSSH)
		}
	})
}

func TestAShortMessageGetsPastCutUDP(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(t.Context(), 1e6, time.Millisecond, Config{})
		n.connectUDP()
		n.ends[0].Open()
		n.udp[0].setRate(0)
		if took := n.transfer(t, 0, 1, nil); took > 3*slowSampleTime {
			t.Errorf("the first took %v", took)
		}
		time.Sleep(time.Minute)
		if took := n.transfer(t, 0, 1, nil); took > 2*time.Millisecond {
			t.Errorf("the second took %v", took)
		}
	})
}

func TestAStalledReaderBoundsMemoryAndSparesControl(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(t.Context(), 1e8, time.Millisecond, Config{})
		n.ends[0].Open()
		go func() { _, _ = n.ends[0].Write(make([]byte, 2*sshCreditBytes)) }()
		time.Sleep(time.Hour)
		if _, overSSH := n.ends[1].Bytes(); overSSH != sshCreditBytes {
			t.Errorf("the receiver holds %d bytes", overSSH)
		}
		_, _ = io.WriteString(n.ends[0].Control(), "stop")
		if got, err := io.ReadAll(io.LimitReader(n.ends[1].Control(), 4)); string(got) != "stop" {
			t.Errorf("the control stream has %q, %v", got, err)
		}
	})
}

func TestSSHKeepsToTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(t.Context(), 1e8, time.Millisecond, Config{BitsPerSecond: 8e6})
		n.ends[0].Open()
		if took := n.transfer(t, 0, 1e6, nil); took < 950*time.Millisecond || took > time.Second {
			t.Errorf("1 MB at 8 Mbit/s took %v", took)
		}
	})
}

func TestUDPOnlyWaitsForANewConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(t.Context(), 1e6, time.Millisecond, Config{UDPOnly: true})
		n.connectUDP()
		go func() {
			time.Sleep(time.Second)
			n.breakUDP()
			time.Sleep(time.Minute)
			n.connectUDP()
		}()
		n.transfer(t, 0, 3e6, nil)
		if _, overSSH := n.ends[1].Bytes(); overSSH != 0 {
			t.Errorf("%d bytes came by ssh", overSSH)
		}
	})
}

func TestOnlySilenceOnBothPathsTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const timeout = 4 * time.Second
		n := newNetwork(t.Context(), 1e6, time.Millisecond, Config{Timeout: timeout})
		time.Sleep(time.Minute)
		n.wire[1].setRate(0)
		began := time.Now()
		_, err := n.ends[0].Read(make([]byte, 1))
		if took := time.Since(began); !errors.Is(err, ErrTimeout) || took < timeout*3/4 || took > timeout*5/4 {
			t.Errorf("got %v after %v", err, took)
		}
	})
}

func FuzzFrames(f *testing.F) {
	data := append(header{kindData, 0, 2}.append(nil), "hi"...)
	f.Add(append(ack{}.append(data), data...))
	f.Add(ack{Received: 1}.append(nil))
	f.Add(header{kindData, math.MaxInt64, 0}.append(header{kind: kindPong}.append(nil)))
	f.Fuzz(func(t *testing.T, frames []byte) {
		c := Start(context.Background(), Config{SSHIn: bytes.NewReader(frames), SSHOut: io.Discard})
		go func() { _, _ = io.Copy(io.Discard, c.Control()) }()
		if got, _ := io.ReadAll(c); len(got) > max(len(frames)-headerBytes, 0) {
			t.Errorf("%d bytes came of %d", len(got), len(frames))
		}
	})
}

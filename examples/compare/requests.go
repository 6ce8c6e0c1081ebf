//go:build linux

package main

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/libudt"
)

// The jobs of a storage node. Each client's server follows it.
const (
	ask       libudt.Job = "ask"   // on Conns connections, one request after another
	fetch     libudt.Job = "fetch" // on a new connection for each request
	heartbeat libudt.Job = "heartbeat"
	answer    libudt.Job = "answer"
	call      libudt.Job = "call"
	serveGRPC libudt.Job = "grpc"
	lead      libudt.Job = "lead"
	follow    libudt.Job = "follow"
)

const (
	// A request starts with the length of the answer that it wants.
	requestBytes = 64
	// bulkBytes is an answer that outlasts any run.
	bulkBytes      = 1 << 60
	heartbeatEvery = 5 * time.Millisecond
)

// operation is one request and its answer.
type operation func() error

// repeat runs each operation over and over on a goroutine of its own, with a
// pause between. It times those that end within d, after a fifth of d to warm up.
func repeat(operations []operation, d, pause time.Duration) (r report) {
	from := time.Now().Add(d / 5)
	times := make([][]time.Duration, len(operations))
	var running sync.WaitGroup
	for i, op := range operations {
		running.Go(func() {
			for {
				began := time.Now()
				if err := op(); err != nil {
					die(err)
				}
				ended := time.Now()
				if ended.Sub(from) > d && times[i] != nil {
					return
				}
				if ended.After(from) {
					times[i] = append(times[i], ended.Sub(began))
				}
				time.Sleep(pause)
			}
		})
	}
	running.Wait()
	all := slices.Concat(times...)
	r.PerSecond, r.Times = float64(len(all))/d.Seconds(), []float64{quantile(all, 0.5), quantile(all, 0.99)}
	return r
}

func request(conn net.Conn, answerBytes int64, buf []byte) error {
	binary.BigEndian.PutUint64(buf, uint64(answerBytes))
	_, err := conn.Write(buf[:requestBytes])
	for left := answerBytes; left > 0 && err == nil; {
		var n int
		n, err = conn.Read(buf[:min(left, int64(len(buf)))])
		left -= int64(n)
	}
	return err
}

func bufferFor(answerBytes int64) []byte {
	return make([]byte, min(max(answerBytes, requestBytes), blockBytes))
}

// asker returns the requests of a new connection.
func (o order) asker(n network, answerBytes int64) (operation, error) {
	conn, err := n.dial(context.Background(), o.Remote.String())
	if err != nil {
		return nil, err
	}
	buf := bufferFor(answerBytes)
	return func() error { return request(conn, answerBytes, buf) }, o.checkPath(conn)
}

func (o order) ask(n network) (r report, err error) {
	operations := make([]operation, o.Conns)
	for i := range operations {
		if operations[i], err = o.asker(n, o.AnswerBytes); err != nil {
			return r, err
		}
	}
	return repeat(operations, o.Duration, 0), nil
}

// fetch times the dial, the request and the close.
func (o order) fetch(n network) (report, error) {
	buf := bufferFor(o.AnswerBytes)
	return repeat([]operation{func() error {
		conn, err := n.dial(context.Background(), o.Remote.String())
		if err != nil {
			return err
		}
		defer conn.Close()
		return request(conn, o.AnswerBytes, buf)
	}}, o.Duration, 0), nil
}

// heartbeat times small requests beside Conns downloads.
func (o order) heartbeat(n network) (r report, err error) {
	for range o.Conns {
		download, err := o.asker(n, bulkBytes)
		if err != nil {
			return r, err
		}
		go func() { die(download()) }()
	}
	beat, err := o.asker(n, requestBytes)
	if err != nil {
		return r, err
	}
	return repeat([]operation{beat}, o.Duration, heartbeatEvery), nil
}

// answerAll serves until the process is stopped.
func answerAll(l net.Listener) error {
	object := randomBytes(1 << 20)
	for {
		conn, err := l.Accept()
		if err != nil {
			return err
		}
		go answerOn(conn, object)
	}
}

// answerOn ends at any error, which the client will notice if it matters.
func answerOn(conn net.Conn, object []byte) {
	defer conn.Close()
	for buf := make([]byte, requestBytes); ; {
		if _, err := io.ReadFull(conn, buf); err != nil {
			return
		}
		for left := binary.BigEndian.Uint64(buf); left > 0; {
			n, err := conn.Write(object[:min(left, uint64(len(object)))])
			if err != nil {
				return
			}
			left -= uint64(n)
		}
	}
}

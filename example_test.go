package xdpudt_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"os"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
)

func Example() {
	ctx := context.Background()
	listener, err := xdpudt.Listen("127.0.0.1:0", nil)
	if err != nil {
		log.Fatal(err)
	}
	go func() {
		conn, err := xdpudt.Dial(ctx, listener.Addr().String(), nil)
		if err != nil {
			log.Fatal(err)
		}
		_, _ = fmt.Fprintln(conn, "hello")
		// Shutdown returns nil once the peer has every byte.
		if err := conn.Shutdown(ctx); err != nil {
			log.Fatal(err)
		}
	}()

	conn, err := listener.Accept()
	if err != nil {
		log.Fatal(err)
	}
	// A nil error means that the whole stream arrived.
	_, err = io.Copy(os.Stdout, conn)
	fmt.Println(errors.Join(err, conn.Close(), listener.Close()))
	// Output:
	// hello
	// <nil>
}

// A storage node asks for AF_XDP but can do without, and admits only its cluster.
func ExampleConfig() {
	controller, err := cc.Parse("aimd:alpha=2")
	if err != nil {
		log.Fatal(err)
	}
	endpoint, err := xdpudt.Open("127.0.0.1:0", &xdpudt.Config{
		Interface:       "storage0",
		Fallback:        true,
		Allow:           []netip.Prefix{netip.MustParsePrefix("198.18.0.0/15")},
		Controller:      controller,
		EndpointMaxRate: 8e9,
		PeerTimeout:     3 * time.Second,
	})
	if err != nil {
		log.Fatal(err)
	}
	stats := endpoint.Stats()
	fmt.Println(stats.Path, stats.FallbackReason != "", endpoint.Close())
	// Output: udp true <nil>
}

// HTTP, like gRPC and TLS, needs only a listener and a dialer.
func ExampleEndpoint() {
	endpoint, err := xdpudt.Open("127.0.0.1:0", nil)
	if err != nil {
		log.Fatal(err)
	}
	listener, err := endpoint.Listen()
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = http.Serve(listener, http.NotFoundHandler()) }()

	client := http.Client{Transport: &http.Transport{
		DialContext: func(ctx context.Context, _, addr string) (net.Conn, error) { return endpoint.Dial(ctx, addr) },
	}}
	resp, err := client.Get("http://" + endpoint.Addr().String())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(resp.Status, resp.Body.Close(), endpoint.Close())
	// Output: 404 Not Found <nil> <nil>
}

// meet connects two endpoints of which neither listens.
func meet(cfg *xdpudt.Config) (a, b *xdpudt.Conn, closeBoth func()) {
	left, errLeft := xdpudt.Open("127.0.0.1:0", cfg)
	right, errRight := xdpudt.Open("127.0.0.1:0", cfg)
	if err := errors.Join(errLeft, errRight); err != nil {
		log.Fatal(err)
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		b, errRight = right.Rendezvous(context.Background(), left.Addr().String())
	}()
	a, errLeft = left.Rendezvous(context.Background(), right.Addr().String())
	<-done
	if err := errors.Join(errLeft, errRight); err != nil {
		log.Fatal(err)
	}
	return a, b, func() { _, _ = left.Close(), right.Close() }
}

func ExampleConn_WriteMessage() {
	a, b, closeBoth := meet(&xdpudt.Config{Messages: true})
	defer closeBoth()

	// A reading is worthless after a minute, and need not wait for earlier ones.
	err := a.WriteMessage([]byte("load 0.7"), xdpudt.MessageOptions{TTL: time.Minute, Unordered: true})
	message := make([]byte, 100)
	n, readErr := b.Read(message)
	fmt.Println(string(message[:n]), errors.Join(err, readErr))
	// Output: load 0.7 <nil>
}

func ExampleConn_CloseWrite() {
	client, server, closeBoth := meet(nil)
	defer closeBoth()
	go func() {
		n, _ := io.Copy(io.Discard, server)
		_, _ = fmt.Fprintf(server, "stored %d bytes", n)
		_ = server.Close()
	}()

	_, err := client.WriteBuffers([]byte("header"), make([]byte, 1<<20))
	err = errors.Join(err, client.CloseWrite())
	answer, readErr := io.ReadAll(client)
	fmt.Println(string(answer), errors.Join(err, readErr))
	// Output: stored 1048582 bytes <nil>
}

func ExampleConn_Abort() {
	sender, receiver, closeBoth := meet(nil)
	defer closeBoth()

	_ = sender.Abort()
	_, err := io.ReadAll(receiver)
	fmt.Println(errors.Is(err, xdpudt.ErrReset))
	// Output: true
}

func ExampleConn_Stats() {
	sender, _, closeBoth := meet(nil)
	defer closeBoth()

	_, err := sender.Write(make([]byte, 50_000))
	err = errors.Join(err, sender.Flush(context.Background()))
	stats := sender.Stats()
	fmt.Println(stats.Path, stats.BytesAcked, err)
	log.Printf("RTT %v, limited by %s, %d packets lost, %d dropped in this host",
		stats.RTT, stats.Limited.Dominant(), stats.PacketsLost, stats.HostDrops.Send)
	// Output: udp 50000 <nil>
}

// A process that leaves its connections to Close waits for them before it exits.
func ExampleDrain() {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	if err := xdpudt.Drain(ctx); err != nil {
		log.Print("some data was not delivered: ", err)
	}
}

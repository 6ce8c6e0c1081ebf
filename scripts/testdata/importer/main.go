// Command importer stands for a user's module in test-release.sh.
package main

import (
	"context"
	"io"
	"log"
	"os"

	"github.com/xdpudt/xdpudt"
)

func main() {
	listener, err := xdpudt.Listen("127.0.0.1:0", nil)
	check(err)
	client, err := xdpudt.Dial(context.Background(), listener.Addr().String(), nil)
	check(err)
	_, err = io.WriteString(client, "hello\n")
	check(err)
	check(client.Close())
	server, err := listener.Accept()
	check(err)
	_, err = io.Copy(os.Stdout, server)
	check(err)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

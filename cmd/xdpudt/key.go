package main

import (
	"errors"
	"net"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

func newKeygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen FILE",
		Short: "Make a key for --key, to copy to both ends",
		Long: `Write a new key to FILE, which only you can read, or with - to standard output.
Copy it to the other host by a safe way, and name it with --key at both ends of
send and recv, bench or probe. Whoever holds the file can be either end.`,
		Example: `  xdpudt keygen site.key
  xdpudt recv --key site.key -l :9000 big.iso
  xdpudt send --key site.key HOST:9000 big.iso`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) != 1 {
				return usageError(cmd, errors.New("name one FILE for the key, or - for standard output"))
			}
			return nil
		},
		RunE: func(_ *cobra.Command, args []string) error {
			if args[0] != "-" {
				return secure.NewKey().Save(args[0])
			}
			_, err := os.Stdout.Write(secure.NewKey().PEM())
			return err
		},
	}
}

// keyFlag is --key. Left alone it holds nil, which means clear text.
type keyFlag struct {
	path string
	id   *secure.Identity
}

func (f *keyFlag) register(fs *pflag.FlagSet) {
	fs.Var(f, "key", "use TLS, and admit only a peer that has the same key (see xdpudt keygen)")
}

// Set refuses an empty name too, so that an unset variable does not mean clear text.
func (f *keyFlag) Set(path string) error {
	key, err := secure.LoadKey(path)
	if err != nil {
		return err
	}
	f.path = path
	f.id, err = secure.Shared(key)
	return err
}

func (f *keyFlag) String() string { return f.path }
func (f *keyFlag) Type() string   { return "FILE" }

// client and server return the layer of a benchmark's connections, or nil.
func (f *keyFlag) client() bench.Wrapper {
	if f.id == nil {
		return nil
	}
	return secure.Wrapper{Secure: f.id.Client}
}

func (f *keyFlag) server() bench.Wrapper {
	if f.id == nil {
		return nil
	}
	return secure.Wrapper{Secure: f.id.Server, Refused: warnOfRefusal}
}

func warnOfRefusal(peer net.Addr, why error) { warn("refused %s: %v", peer, why) }

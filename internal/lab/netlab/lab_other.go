//go:build !linux

package netlab

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os/exec"
	"runtime"
	"time"

	"github.com/vishvananda/netlink"
)

var errNotLinux = fmt.Errorf("network namespaces need Linux, and this is %s: %w", runtime.GOOS, errors.ErrUnsupported)

func newNamespace() (*namespace, error)                              { return nil, errNotLinux }
func (*namespace) do(func() error) error                             { return errNotLinux }
func dieWithParent(*exec.Cmd)                                        {}
func addVeth(string, string, *namespace, Options) error              { return errNotLinux }
func hasIPv6() bool                                                  { return false }
func addAddress(netlink.Link, netip.Prefix) error                    { return errNotLinux }
func configureFamily(netlink.Link, netip.Prefix, *Host) error        { return errNotLinux }
func addTokenBucket(netlink.Link, float64, int, time.Duration) error { return errNotLinux }
func setFeatures(string, bool, []string) error                       { return errNotLinux }
func bridge([]*Host) error                                           { return errNotLinux }
func (*Wire) start([]*Host, int) error                               { return errNotLinux }
func dropAtRandom(int, float64) (io.Closer, error)                   { return nil, errNotLinux }

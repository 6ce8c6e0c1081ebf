package remote

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt/internal/tool/mux"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

func FuzzHello(f *testing.F) {
	var good bytes.Buffer
	_ = hello{Key: secure.NewKey().Public(), Port: 9000, Addr: netip.MustParseAddr("fd00::1")}.send(&good)
	f.Add("Welcome\n\x00xdpudt-" + good.String() + "frames")
	f.Add(helloMark + `{"error":"no"}` + "\n")
	f.Add(helloMark + `{"key":"AAAA","port":1}` + "\n")
	f.Fuzz(func(t *testing.T, text string) {
		h, noise, err := readHello(bufio.NewReader(strings.NewReader(text)))
		if !strings.HasPrefix(text, string(noise)) {
			t.Errorf("the noise is %q", noise)
		}
		if err != nil || h.Error != "" || h.NoSFTP {
			return
		}
		var again bytes.Buffer
		_ = h.send(&again)
		if same, _, _ := readHello(bufio.NewReader(&again)); len(h.Key) != 32 || !reflect.DeepEqual(same, h) {
			t.Errorf("%+v came back as %+v", h, same)
		}
	})
}

func FuzzMessage(f *testing.F) {
	f.Add(message{Run: []byte("echo \xff")}.encode())
	f.Add(message{Exit: &exit{Status: 255}}.encode())
	f.Fuzz(func(t *testing.T, body []byte) {
		m, err := parseMessage(body)
		if again, againErr := parseMessage(m.encode()); err == nil && (againErr != nil || !bytes.Equal(again.encode(), m.encode())) {
			t.Errorf("%+v came back as %+v, %v", m, again, againErr)
		}
	})
}

func TestLimits(t *testing.T) {
	for want, text := range map[string]string{
		"4 MiB of other text": strings.Repeat("x", maxNoiseBytes+1) + helloMark,
		"hello is over 4 KiB": helloMark + strings.Repeat(" ", maxHelloBytes+1) + "\n",
	} {
		if _, _, err := readHello(bufio.NewReader(strings.NewReader(text))); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if longest := (message{Run: make([]byte, maxCommandBytes)}).encode(); len(longest) > mux.MaxBodyBytes {
		t.Errorf("the longest command takes %d bytes", len(longest))
	}
	if _, err := parseMessage(message{Run: make([]byte, maxCommandBytes+1)}.encode()); !errors.Is(err, errLongCommand) {
		t.Errorf("a longer one: %v", err)
	}
}

func TestServerAddrs(t *testing.T) {
	for given, want := range map[string]string{ // the server's own, then the name's
		"198.18.0.2 198.18.0.1 ::ffff:198.18.0.2": "[198.18.0.2]",
		"198.19.0.1 198.18.0.1 fd00::1":           "[198.18.0.1 fd00::1 198.19.0.1]",
		"fe80::1%there fe80::1%here":              "[fe80::1%here]",
		"fe80::1%there":                           "[]",
		"unknown 198.18.0.1":                      "[198.18.0.1]",
	} {
		var addrs []netip.Addr
		for word := range strings.FieldsSeq(given) {
			addr, _ := netip.ParseAddr(word)
			addrs = append(addrs, addr)
		}
		if got := fmt.Sprint(serverAddrs(addrs[0], addrs[1:])); got != want {
			t.Errorf("%s: got %s, want %s", given, got, want)
		}
	}
}

func TestPorts(t *testing.T) {
	for text, want := range map[string]string{"7": "7-7", "9000:9100": "9000-9100", "1-65535": "1-65535", "0": "", "9-8": "", "1-65536": "", "1-": ""} {
		var p Ports
		if err := p.Set(text); p.String() != want || (err == nil) != (want != "") {
			t.Errorf("%s: got %v, %v", text, p, err)
		}
	}
}

func TestSFTPKeepsTheOptionsOfSSHD(t *testing.T) {
	path := filepath.Join(t.TempDir(), "sshd_config")
	if err := os.WriteFile(path, []byte("#Subsystem sftp no\nsubsystem\tsftp /opt/sftp -u 027\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got := sftpCommand(path); got != "/opt/sftp -u 027" {
		t.Errorf("got %q", got)
	}
}

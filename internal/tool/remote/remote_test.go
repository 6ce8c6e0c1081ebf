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
	"time"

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
		h, before, err := readHello(bufio.NewReader(strings.NewReader(text)))
		if !strings.HasPrefix(text, string(before)) {
			t.Errorf("the text before it is %q", before)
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
		"4 MiB of other text": strings.Repeat("x", maxScriptTextBytes+1) + helloMark,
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

func TestSSHDCommandLine(t *testing.T) {
	for line, want := range map[string]string{ // nothing means that we cannot tell
		"/usr/sbin/sshd -D":                              "/etc/ssh/sshd_config",
		"/usr/sbin/sshd -D -oCiphers=a -o SetEnv A=b":    "/etc/ssh/sshd_config",
		"/opt/sshd -Def /a -p 22":                        "/a",
		"/usr/sbin/sshd -f/a -f /b":                      "/b",
		"/opt/sshd -D":                                   "",
		"/usr/sbin/sshd -f relative":                     "",
		"/usr/sbin/sshd -f /a name":                      "",
		"/usr/sbin/sshd -o Subsystem sftp internal-sftp": "",
		"/usr/sbin/sshd -Dosubsystem=sftp x":             "",
	} {
		if got, err := parseSSHDCommand(line); got.path != want || (err == nil) != (want != "") {
			t.Errorf("%s: got %q, %v", line, got.path, err)
		}
	}
}

func TestSFTPHasTheOptionsOfSSHDOrNone(t *testing.T) {
	const plain, readOnly = "Subsystem sftp internal-sftp\n", "Subsystem sftp internal-sftp -R\n"
	for _, c := range []struct{ main, included, want string }{
		{"#Subsystem sftp no\nsubsystem\tsftp /opt/sftp -u 027 # why\r\n", "", "/opt/sftp -u 027"},
		{"Subsystem = sftp internal-sftp -R", "", "internal-sftp -R"},
		{"Include DIR/none/*.conf DIR/*.conf\n" + plain, readOnly, "internal-sftp -R"},
		{"Include DIR/a.conf\n" + plain, "Match User a\nX11Forwarding no\n", "internal-sftp"},
		{"Match User a\nMatch all\n" + plain, "", "internal-sftp"},
		{plain + "Match User a\n" + readOnly, "", ""},
		{plain + "Match User a\nInclude DIR/*.conf", "Match all\n" + readOnly, ""},
		{`Subsystem sftp internal-sftp -d "a b"`, "", ""},
		{"Include DIR/*/a.conf\n" + plain, "", ""},
		{"Include DIR/*.conf\n" + plain, "Include DIR/*.conf", ""},
		{"Subsystem other internal-sftp", "", ""},
	} {
		dir := t.TempDir()
		for name, text := range map[string]string{"main": c.main, "a.conf": c.included, ".hidden.conf": plain} {
			if err := os.WriteFile(filepath.Join(dir, name), []byte(strings.ReplaceAll(text, "DIR", dir)), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		config := sshdConfig{path: filepath.Join(dir, "main"), loaded: time.Now().Add(time.Hour)}
		if words, err := config.sftp(); strings.Join(words, " ") != c.want || (err == nil) != (c.want != "") {
			t.Errorf("%q with %q: got %q, %v", c.main, c.included, words, err)
		}
		config.loaded = time.Now().Add(-time.Hour)
		if words, err := config.sftp(); err == nil {
			t.Errorf("got %q from a file that sshd has not read", words)
		}
	}
}

func TestFindUser(t *testing.T) {
	const passwd = "root:x:0:0::/root:/bin/sh\ntoor:x:0:0::/t:/bin/csh\nmac:*:501:20::0:0:A:/Users/m:/bin/zsh\n"
	for _, c := range []struct {
		name string
		uid  int
		want passwdEntry
	}{{"toor", 0, passwdEntry{"/t", "/bin/csh"}}, {"", 501, passwdEntry{"/Users/m", "/bin/zsh"}}, {"root", 501, passwdEntry{}}} {
		if got, found := findUser(passwd, c.name, c.uid); got != c.want || found != (c.want != passwdEntry{}) {
			t.Errorf("%+v: got %v, %v", c, got, found)
		}
	}
}

func TestChooseLocalAddr(t *testing.T) {
	addr := netip.MustParseAddr
	addrs := []netip.Addr{addr("fe80::1%eth0"), addr("198.18.0.1"), addr("198.18.0.2"), addr("fd00::1")}
	for want, server := range map[string]hello{
		"198.18.0.2":   {ClientAddr: addr("198.18.0.2"), Addr: addr("198.19.0.1")},
		"198.18.0.1":   {ClientAddr: addr("198.19.9.9"), Addr: addr("198.19.0.1")},
		"fd00::1":      {ClientAddr: addr("fd09::9"), Addr: addr("fd01::1")},
		"fe80::1%eth0": {ClientAddr: addr("fe80::1%there")},
	} {
		if got := chooseLocalAddr(addrs, server); got != addr(want) {
			t.Errorf("%+v: got %v, want %s", server, got, want)
		}
	}
}

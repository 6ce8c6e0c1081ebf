package secure

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"net"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/xdpudt/xdpudt"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestKeyFilesAsPeopleSaveThem(t *testing.T) {
	key := NewKey()
	text := string(key.PEM())
	for name, variant := range map[string]string{
		"as written": text,
		"CRLF":       strings.ReplaceAll(text, "\n", "\r\n"),
		"CR":         strings.ReplaceAll(text, "\n", "\r"),
		"BOM":        "\uFEFF" + text,
		"UTF-16":     must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)),
		"pasted":     "The key:\n\n  " + strings.ReplaceAll(strings.TrimSpace(text), "\n", " \n\t"),
	} {
		if got, err := parseKey([]byte(variant)); err != nil || !got.Public().Equal(key.Public()) {
			t.Errorf("%s: another key, or %v", name, err)
		}
	}
	curve := must(x509.MarshalPKCS8PrivateKey(must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))))
	for want, bad := range map[string]string{
		"no whole PEM":        text[:60],
		"OPENSSH PRIVATE KEY": strings.ReplaceAll(text, "PRIVATE", "OPENSSH PRIVATE"),
		"more than one":       text + text,
		"damaged":             strings.Replace(text, "MC4C", "AAAA", 1),
		"not Ed25519":         string(pem.EncodeToMemory(&pem.Block{Type: pemType, Bytes: curve})),
		"over 16 KiB":         text + strings.Repeat("\n", maxKeyFileBytes),
	} {
		if _, err := parseKey([]byte(bad)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzKeyFile(f *testing.F) {
	f.Add(NewKey().PEM())
	f.Fuzz(func(t *testing.T, text []byte) {
		if key, err := parseKey(text); err == nil && !must(parseKey(key.PEM())).Public().Equal(key.Public()) {
			t.Error("the key changes when it is saved")
		}
	})
}

// listen accepts one peer for id in the background, and reports the others.
func listen(t *testing.T, id *Identity) (dial func() *xdpudt.Conn, accepted <-chan *Conn, refusals <-chan error) {
	l, caller := must(xdpudt.Listen("127.0.0.1:0", nil)), must(xdpudt.Open("127.0.0.1:0", nil))
	t.Cleanup(func() { _ = errors.Join(l.Endpoint().Close(), caller.Close()) })
	conns, errs := make(chan *Conn, 1), make(chan error, 2*maxHandshakes)
	go func() {
		c, _ := id.Accept(t.Context(), l, func(_ net.Addr, err error) { errs <- err })
		conns <- c
	}()
	return func() *xdpudt.Conn { return must(caller.Dial(t.Context(), l.Addr().String())) }, conns, errs
}

func TestBothEndsArePinned(t *testing.T) {
	client, server, third := NewKey(), NewKey(), NewKey()
	dial, accepted, refusals := listen(t, must(Pin(server, client.Public())))
	if _, err := must(Pin(client, third.Public())).Client(t.Context(), dial()); !errors.Is(err, ErrWrongKey) {
		t.Errorf("a client that expects another server: %v", err)
	}
	// This one knows the server's public key, and is refused only after its own part is done.
	if c, err := must(Pin(third, server.Public())).Client(t.Context(), dial()); err == nil {
		if n, err := c.Read(make([]byte, 1)); err == nil {
			t.Errorf("a third party read %d bytes", n)
		}
	}
	for range 2 {
		if err := <-refusals; !errors.Is(err, ErrWrongKey) {
			t.Errorf("the server refused with %v", err)
		}
	}
	for range maxHandshakes {
		dial() // and say nothing
	}
	c := must(must(Pin(client, server.Public())).Client(t.Context(), dial()))
	if got := <-accepted; got == nil || !client.Public().Equal(got.tls.ConnectionState().PeerCertificates[0].PublicKey) {
		t.Errorf("%v was not accepted behind a crowd", c.LocalAddr())
	}
}

func TestOnlyTheEndMarkIsEOF(t *testing.T) {
	id, data := must(Shared(NewKey())), bytes.Repeat([]byte("0123456"), batchBytes/3)
	for _, forged := range []bool{false, true} {
		dial, accepted, _ := listen(t, id)
		c := must(id.Client(t.Context(), dial()))
		end, want := c.CloseWrite, error(nil)
		if forged {
			end, want = c.Raw.CloseWrite, errCut
		}
		go func() { _, _ = c.Write(data); _ = end() }() // the reader tells
		if got, err := io.ReadAll(<-accepted); !errors.Is(err, want) || !bytes.Equal(got, data) {
			t.Errorf("forged %v: %d of %d bytes and %v", forged, len(got), len(data), err)
		}
	}
}

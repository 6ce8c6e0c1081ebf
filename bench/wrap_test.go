package bench

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"net"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
)

// tlsWrappers returns the two ends of TLS with a new certificate.
func tlsWrappers(t *testing.T) (client, server Wrapper) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{DNSNames: []string{"bench"}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	cert, err := x509.ParseCertificate(der)
	must(t, err)
	roots := x509.NewCertPool()
	roots.AddCert(cert)
	config := &tls.Config{ServerName: "bench", RootCAs: roots, Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}
	return tlsWrapper{tls.Client, config}, tlsWrapper{tls.Server, config}
}

type tlsWrapper struct {
	role   func(net.Conn, *tls.Config) *tls.Conn
	config *tls.Config
}

func (w tlsWrapper) Wrap(ctx context.Context, conn *xdpudt.Conn) (net.Conn, error) {
	layer := w.role(conn, w.config)
	return layer, layer.HandshakeContext(ctx)
}

func TestWrappedTestsCountTheBytesAboveTheLayer(t *testing.T) {
	t.Parallel()
	client, server := tlsWrappers(t)
	addr := serve(t, &Server{Wrapper: server})
	for _, o := range []Options{
		{Bytes: 1<<20 + 1, Streams: 2, Bidir: true, Verify: true, Latency: LatencyLoaded},
		{Duration: 100 * time.Millisecond, Verify: true},
	} {
		r, err := (&Client{Options: o, Wrapper: client}).Run(t.Context(), addr)
		must(t, err)
		if sent, got := r.End.SumSent.Bytes, r.End.SumReceived.Bytes; !r.XDPUDT.Verified || sent != got || o.Bytes > 0 && got != o.Bytes {
			t.Errorf("%+v: sent %d bytes and received %d", o, sent, got)
		}
	}
	if _, err := (&Client{Options: Options{Bytes: 1}}).Run(t.Context(), addr); err == nil {
		t.Error("a client without the layer was served")
	}
}

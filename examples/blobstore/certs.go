package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"net"
	"net/netip"
	"time"
)

// identity is a certificate, its key and the authority to trust in the peer.
type identity struct {
	CertDER, AuthorityDER []byte
	Key                   ed25519.PrivateKey
}

// tlsConfig serves either end of mutual TLS.
func (id identity) tlsConfig() (*tls.Config, error) {
	authority, err := x509.ParseCertificate(id.AuthorityDER)
	if err != nil {
		return nil, err
	}
	trusted := x509.NewCertPool()
	trusted.AddCert(authority)
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{id.CertDER}, PrivateKey: id.Key}},
		RootCAs:      trusted,
		ClientCAs:    trusted,
		ClientAuth:   tls.RequireAndVerifyClientCert,
		MinVersion:   tls.VersionTLS13,
	}, nil
}

// authority signs the certificates of one run. No key is written to disk.
type authority struct {
	cert *x509.Certificate
	key  ed25519.PrivateKey
}

func newAuthority() (*authority, error) {
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	cert := template("blobstore authority")
	cert.IsCA, cert.BasicConstraintsValid, cert.KeyUsage = true, true, x509.KeyUsageCertSign
	der, err := x509.CreateCertificate(rand.Reader, cert, cert, public, key)
	if err != nil {
		return nil, err
	}
	cert, err = x509.ParseCertificate(der)
	return &authority{cert, key}, err
}

// issue makes the identity of a server or a client at an address.
func (a *authority) issue(addr netip.Addr, role x509.ExtKeyUsage) (identity, error) {
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return identity{}, err
	}
	cert := template(addr.String())
	cert.IPAddresses, cert.ExtKeyUsage = []net.IP{addr.AsSlice()}, []x509.ExtKeyUsage{role}
	der, err := x509.CreateCertificate(rand.Reader, cert, a.cert, public, a.key)
	return identity{CertDER: der, AuthorityDER: a.cert.Raw, Key: key}, err
}

func template(name string) *x509.Certificate {
	return &x509.Certificate{
		Subject:   pkix.Name{CommonName: name},
		NotBefore: time.Now().Add(-time.Minute),
		NotAfter:  time.Now().Add(24 * time.Hour),
		KeyUsage:  x509.KeyUsageDigitalSignature,
	}
}

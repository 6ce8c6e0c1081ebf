// Package secure runs crypto/tls 1.3 over a connection between two ends that
// know each other's Ed25519 key. No name, date or authority has a say.
package secure

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	pemType         = "PRIVATE KEY" // PKCS #8, as RFC 8410 has it for Ed25519
	maxKeyFileBytes = 16 << 10
)

// Key is one end's secret.
type Key struct{ private ed25519.PrivateKey }

// NewKey returns a random key.
func NewKey() Key {
	_, private, _ := ed25519.GenerateKey(nil) // the system's source never fails
	return Key{private}
}

// Public returns what a peer needs to recognise the key's holder.
func (k Key) Public() ed25519.PublicKey { return k.private.Public().(ed25519.PublicKey) }

// PEM returns the contents of a key file.
func (k Key) PEM() []byte {
	der, _ := x509.MarshalPKCS8PrivateKey(k.private) // which knows Ed25519
	return pem.EncodeToMemory(&pem.Block{Type: pemType, Bytes: der})
}

// Save writes a new key file that only its owner can read.
func (k Key) Save(path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and a key is never overwritten: remove it, or name another file", path)
	}
	if err != nil {
		return err
	}
	_, err = f.Write(k.PEM())
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		_ = os.Remove(path) // half a key is of no use
	}
	return err
}

// LoadKey reads a key file, which may be a pipe. It refuses one that is open
// to other users.
func LoadKey(path string) (Key, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return Key{}, fmt.Errorf("%w (copy the peer's key here, or make one with `xdpudt keygen`)", err)
	}
	if errors.Is(err, fs.ErrPermission) {
		return Key{}, fmt.Errorf("%w (%s)", err, cureForDenial(path, currentUser()))
	}
	if err != nil {
		return Key{}, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return Key{}, err
	}
	if info.Mode().IsRegular() {
		if err := describeKeyFile(path, info).checkPrivate(currentUser()); err != nil {
			return Key{}, err
		}
	}
	text, err := io.ReadAll(io.LimitReader(f, maxKeyFileBytes+1))
	if err != nil {
		return Key{}, err
	}
	key, err := parseKey(text)
	if err != nil {
		return Key{}, fmt.Errorf("%s %w: want a file from `xdpudt keygen`", path, err)
	}
	return key, nil
}

// parseKey puts up with what mail, editors and pasting do to a file. Its errors
// continue a sentence that the file's name begins, and never quote the file.
func parseKey(text []byte) (Key, error) {
	if len(text) > maxKeyFileBytes {
		return Key{}, fmt.Errorf("is over %d KiB", maxKeyFileBytes>>10)
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), text)
	if err != nil {
		return Key{}, errors.New("is not text")
	}
	var tidy []byte
	for line := range bytes.FieldsFuncSeq(text, func(r rune) bool { return r == '\r' || r == '\n' }) {
		tidy = append(append(tidy, bytes.Join(bytes.Fields(line), []byte(" "))...), '\n')
	}
	block, rest := pem.Decode(tidy)
	if block == nil {
		return Key{}, errors.New("holds no whole PEM block")
	}
	if block.Type != pemType {
		return Key{}, fmt.Errorf("holds a PEM block of type %.40q", block.Type)
	}
	if more, _ := pem.Decode(rest); more != nil && more.Type == pemType {
		return Key{}, errors.New("holds more than one key")
	}
	parsed, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	if err != nil {
		return Key{}, errors.New("holds a damaged key")
	}
	private, ok := parsed.(ed25519.PrivateKey)
	if !ok {
		return Key{}, errors.New("holds a key that is not Ed25519")
	}
	return Key{private}, nil
}

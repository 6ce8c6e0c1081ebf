package afxdp

import "testing"

// For the tests on veth, which cannot be in this package since the lab imports it.

var Send, Numbered = send, numbered

// DeclareChecksum has every driver declare checksum offload during a test.
func DeclareChecksum(t *testing.T) {
	original := offersChecksum
	offersChecksum = func(Config) bool { return true }
	t.Cleanup(func() { offersChecksum = original })
}

// ForceOffload allows CommitChecksum in copy mode, if there is room for metadata.
func (s *Socket) ForceOffload() bool {
	s.offloadsChecksum = s.frameOffset != 0
	return s.offloadsChecksum
}

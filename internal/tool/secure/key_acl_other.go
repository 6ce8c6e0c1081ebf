//go:build !linux

package secure

func aclReaders(string, int) (readers []grantee, listed bool) { return nil, false }

//go:build !amd64 || purego

package checksum

func sumWords(b []byte) uint64 { return sumPortable(b) }

func copyWords(dst, src []byte) uint64 { return copyPortable(dst, src) }

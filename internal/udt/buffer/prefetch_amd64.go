//go:build !purego

package buffer

// prefetch starts loading b into the CPU's cache.
//
//go:noescape
func prefetch(b []byte)

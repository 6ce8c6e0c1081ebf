//go:build !purego

package prefetch

//go:noescape
func forWrite(b []byte)

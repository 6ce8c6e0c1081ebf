//go:build !linux

package transfer

import "os"

func hasWriter(*os.File) bool { return false }

func deviceWrites(uint64) string { return "" }

func dropCache(*os.File) {}

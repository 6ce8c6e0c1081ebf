//go:build !linux

package outfile

import "os"

func checkReplaceable(dir, path string) error {
	if os.Geteuid() != 0 && isOthersInStickyDir(dir, path) {
		return errSticky
	}
	return nil
}

func checkDir(string) error { return nil }

// Package version tells which build is running.
package version

import "runtime/debug"

// release is set by the linker in scripts/release.sh.
var release string

// String returns the release's version, else the one that the go command
// derived from the module or from git, else "devel".
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

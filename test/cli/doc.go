// Package cli holds the tests that run the built xdpudt command.
package cli

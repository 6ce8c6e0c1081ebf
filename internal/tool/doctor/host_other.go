//go:build !linux

package doctor

func readHost() host { return host{} }

// Package bpf loads and attaches the XDP program that steers UDP packets to
// AF_XDP sockets and stamps their arrival.
//
// The program takes a packet only if it is addressed to the interface's MAC
// and to a registered address and port, is no fragment, has no IP options or
// extension headers, and is within the size limit. All else goes to the kernel.
// It drops none, except of those that it would take, past the limit of a Gate.
//
// The compiled program is part of the package. After a change to steer.c, run
// go generate, which needs clang-14 and llvm-strip-14. Only ReadStamps exists
// on systems other than Linux.
package bpf

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -tags linux -target bpfel,bpfeb -cflags "-O2 -Wall -Werror" steer steer.c

// Package route tells packets that bypass the kernel what the kernel would have
// decided for them: source address, next hop and MTU, or that they need NAT. It follows the changes
// that the kernel announces, and keeps the neighbour entries in use alive,
// which bypassed traffic does not.
//
// It is empty on systems other than Linux.
package route

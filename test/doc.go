// Package test holds the tests that use the library as a program would, on
// loopback and between network namespaces.
package test

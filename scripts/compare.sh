#!/bin/sh
# Benchmarks xdpudt beside its peers and prints Markdown tables. It needs root,
# Go and the Debian packages g++, libudt-dev and iperf3. -h lists the modes.
set -eu
cd "$(dirname "$0")/../examples"
exec go run ./compare "$@"

#!/bin/sh
# Times rsync through `xdpudt ssh` and through ssh on BBR, on an emulated long
# path and on a LAN, and prints a Markdown table. It needs root, Go, 3 GB of
# /dev/shm, rsync and OpenSSH's server, and takes about 4 minutes. -h lists the flags.
set -eu
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
CGO_ENABLED=0 go build -o "$scratch/" ./cmd/xdpudt ./scripts/sshspeed
"$scratch/sshspeed" -xdpudt "$scratch/xdpudt" "$@"

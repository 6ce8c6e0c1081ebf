#!/bin/sh
# Times rsync through `xdpudt ssh` and through ssh on BBR, on an emulated long
# path and on a LAN, and prints a Markdown table. It needs root, Go, 3 GB of
# /dev/shm, rsync and OpenSSH's server, and takes about 4 minutes. -h lists the flags.
#
# SOCKET_BYTES=212992 emulates that net.core.rmem_max and wmem_max, which are
# global settings: xdpudt is built to ask for no more.
set -eu
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
echo '{}' >"$scratch/overlay.json"
if [ -n "${SOCKET_BYTES:-}" ]; then
	constants='\b(Receive|Send)BufferBytes += .*'
	source=$(grep -lE "$constants" "$PWD"/internal/datapath/udplink/*.go)
	sed -E "s/$constants/\\1BufferBytes = $SOCKET_BYTES/" "$source" >"$scratch/capped.go"
	printf '{"Replace": {"%s": "%s"}}' "$source" "$scratch/capped.go" >"$scratch/overlay.json"
fi
CGO_ENABLED=0 go build -overlay "$scratch/overlay.json" -o "$scratch/" ./cmd/xdpudt ./scripts/sshspeed
"$scratch/sshspeed" -xdpudt "$scratch/xdpudt" "$@"

#!/bin/sh
# Measures how many 64-byte datagrams a veth pair delivers with xdpudt bench -u,
# with iperf3 -u and with a raw AF_XDP blast, in turns. It takes 15 runs of 3 s, and
# needs root, Go and iperf3. Flags are those of compare.sh.
exec "$(dirname "$0")/compare.sh" -only xdp,raw,iperf3 "$@" packets

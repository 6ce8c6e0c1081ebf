#!/usr/bin/env bash
# Runs xdpudt on real drivers and on three kernels, in guests under QEMU. The
# emulator says nothing about speed. guest/boot.sh says what this needs, and
# guest/checks.sh what each check demands.
#
#   guests.sh                                       the whole matrix
#   guests.sh trixie auto,igb,copy bond no_jumbo    some checks, on a Debian suite's kernel
#   guests.sh trixie-backports sweep,igb,--dev      a whole study, with its results
set -euo pipefail
# shellcheck source=scripts/guest/boot.sh
source "$(dirname "$0")/guest/boot.sh"

if [[ $# -gt 0 ]]; then
	[[ $# -gt 1 && $1 != -* ]] || die "give no arguments, or a Debian suite and checks"
	boot "$@"
	exit
fi

# The newest that Debian has.
boot "$base_suite-backports" \
	auto,igb,zerocopy stopped,igb auto,igb,zerocopy,3000 auto,igb,generic,9000 \
	asked,virtio,zerocopy stopped,virtio auto,virtio,generic,9000 \
	upset,igb more_queues,copy other_vlan tagged,bridge
# Linux 6.1.
boot bookworm auto,virtio,copy asked,igb,generic bond tagged,vlan other_vlan no_jumbo units
# Linux 5.10.
boot bullseye advised,igb,copy asked,virtio,generic redirected

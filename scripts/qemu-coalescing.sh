#!/usr/bin/env bash
# Checks that `xdpudt study` reads, sets and restores rx-usecs on real drivers:
# e1000e and igb, in a guest under QEMU. Studies run to their end, and then one is
# stopped by each of TERM, INT and HUP. The emulator says nothing about speed or
# about real gaps. guest/boot.sh says what this needs.
set -euo pipefail
# shellcheck source=scripts/guest/boot.sh
source "$(dirname "$0")/guest/boot.sh"

[[ $# == 0 ]] || die "takes no arguments"
boot bookworm study,e1000e,--nic study,e1000e,--dev study,igb,--nic interrupted,{TERM,INT,HUP}

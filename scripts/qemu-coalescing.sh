#!/usr/bin/env bash
# Checks that `xdpudt study` reads, sets and restores rx-usecs on a real driver:
# e1000e, on a PC that QEMU emulates. A study runs to its end, and then one is
# stopped by each of TERM, INT and HUP. ethtool is the witness. The emulator
# says nothing about speed or about real gaps.
#
# Needs root, Debian on amd64, and Go. The guest's kernel and busybox come from
# apt, are not installed, and are kept in ~/.cache/xdpudt/amd64.
set -euo pipefail

readonly host_ip=198.18.0.1 guest_ip=198.18.0.2
readonly limit_seconds=420
readonly cache=${XDG_CACHE_HOME:-$HOME/.cache}/xdpudt/amd64
scripts=$(cd "$(dirname "$0")" && pwd)

die() {
	echo "qemu-coalescing: $*" >&2
	exit 1
}

fetch_guest() (
	mkdir -p "$work/apt" "$work/guest"
	cd "$work/apt"
	image=$(apt-cache depends linux-image-amd64 | awk '$1 == "Depends:" { print $2; exit }') || true
	[[ $image ]] || die "apt has no linux-image-amd64: run apt-get update"
	echo "fetching $image and busybox-static"
	apt-get -qq -o APT::Sandbox::User=root download "$image" busybox-static
	for deb in ./*.deb; do dpkg -x "$deb" tree; done
	cp tree/boot/vmlinuz-* ../guest/vmlinuz
	cp "$(find tree -type f -name busybox -path '*bin/*')" ../guest/
	xz -dcf "$(find tree -name 'e1000e.ko*')" >../guest/e1000e.ko
	mkdir -p "$(dirname "$cache")"
	mv "$work/guest" "$cache.$$" # so that a cache that exists is complete
	mv -T "$cache.$$" "$cache"
)

build() {
	local root=$work/root ethtool
	ethtool=$(command -v ethtool)
	mkdir -p "$root"/{bin,dev,proc,sys}
	CGO_ENABLED=0 go build -C "$scripts/.." -o "$root/bin/xdpudt" ./cmd/xdpudt
	cp "$cache/busybox" "$ethtool" "$root/bin/"
	ldd "$ethtool" | grep -o '/[^ ]*' | xargs cp -L --parents -t "$root"
	cp "$cache/e1000e.ko" "$root/"
	install "$scripts/qemu-coalescing-init.sh" "$root/init"
	(cd "$root" && find . | cpio --quiet -o -H newc) >"$work/initrd"
}

# Runs as process 1 of private PID and network namespaces, so that the server,
# the emulator and the tap device all end with it.
run_guest() {
	ip link set lo up
	ip tuntap add tap0 mode tap
	ip address add $host_ip/24 dev tap0
	ip link set tap0 up
	cd "$work"
	root/bin/xdpudt bench -s -B $host_ip &>server.log &
	qemu-system-x86_64 -m 512 -display none -monitor none -no-reboot -serial file:console.log \
		-nic tap,ifname=tap0,script=no,downscript=no,model=e1000e -kernel "$cache/vmlinuz" -initrd initrd \
		-append "console=ttyS0 quiet panic=-1 -- $guest_ip $host_ip"
}

if [[ ${1-} == --inside && $$ == 1 ]]; then
	work=$2
	run_guest
	exit
fi
[[ $# == 0 ]] || die "takes no arguments"
[[ $EUID == 0 ]] || die "run it as root: it makes a network namespace and a tap device"
for need in go:golang apt-get:apt qemu-system-x86_64:qemu-system-x86 ethtool:ethtool cpio:cpio xz:xz-utils ip:iproute2; do
	command -v "${need%:*}" >/dev/null || die "${need%:*} is missing: install the Debian package ${need#*:}"
done
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
[[ -d $cache ]] || fetch_guest
build
echo "booting the guest"
timeout --foreground -s KILL $limit_seconds unshare --net --pid --kill-child \
	bash "$scripts/qemu-coalescing.sh" --inside "$work" </dev/null || true
if ! grep -q '^guest: done' "$work/console.log"; then
	tail -n 60 "$work"/*.log >&2
	die "the guest failed, or took over $limit_seconds seconds"
fi
grep '^guest: ' "$work/console.log" | tr -d '\r'

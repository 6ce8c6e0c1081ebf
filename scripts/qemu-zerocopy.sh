#!/usr/bin/env bash
# Runs xdpudt with zero-copy AF_XDP on a real driver: stmmac, on an Orange Pi PC
# that QEMU emulates. A file goes from a kernel UDP peer to the board and back,
# and a bench that checks every byte runs each way.
# The emulator says nothing about speed.
#
# Needs root, Debian 12 and Go. The board's kernel and busybox come from apt and
# are kept in ~/.cache/xdpudt/armhf; remove that to get newer ones.
set -euo pipefail

readonly kernel_package=linux-image-6.12-armmp
readonly dtb=sun8i-h3-orangepi-pc.dtb
readonly host_ip=198.18.0.1 host_mac=02:00:00:00:00:01
readonly board_ip=198.18.0.2 board_mac=02:00:00:00:00:02
# The emulated NIC stops receiving for good once its 512 descriptors are all in
# use. So the file is smaller than that, and the bench has a small window. The
# bench moves enough to use each of the socket's 8192 receive buffers again.
readonly file_kib=256 window_kib=128 bench_mib=16
readonly limit_seconds=600
readonly cache=${XDG_CACHE_HOME:-$HOME/.cache}/xdpudt/armhf
scripts=$(cd "$(dirname "$0")" && pwd)

die() {
	echo "qemu-zerocopy: $*" >&2
	exit 1
}

check_machine() {
	[[ $EUID == 0 ]] || die "run it as root: it makes a network namespace and a tap device"
	local need
	for need in go:golang apt-get:apt qemu-system-arm:qemu-system-arm cpio:cpio depmod:kmod xz:xz-utils \
		ip:iproute2 unshare:util-linux; do
		command -v "${need%:*}" >/dev/null || die "${need%:*} is missing: install the Debian package ${need#*:}"
	done
}

# Works on private package lists, so that the machine's own stay as they are.
apt_armhf() {
	"$1" -q -o APT::Architecture=armhf -o APT::Architectures=armhf -o APT::Sandbox::User=root \
		-o Acquire::Retries=3 -o Dir::State::Lists="$work/apt/lists" -o Dir::State::Status=/dev/null \
		-o Dir::Cache="$work/apt" "${@:2}"
}

fetch_board() (
	echo "fetching $kernel_package and busybox-static for armhf"
	mkdir -p "$work/apt/lists/partial" "$work/board/root/bin" "$work/board/root/modules"
	cd "$work/apt"
	apt_armhf apt-get update >/dev/null
	image=$(apt_armhf apt-cache depends "$kernel_package" | awk '$1 == "Depends:" { print $2; exit }') || true
	[[ $image ]] || die "apt has no $kernel_package: enable Debian 12's security archive"
	apt_armhf apt-get download "$image" busybox-static >/dev/null
	for deb in ./*.deb; do dpkg -x "$deb" tree; done

	release=${image#linux-image-}
	cp "tree/boot/vmlinuz-$release" ../board/vmlinuz
	cp "tree/usr/lib/$image/$dtb" ../board/
	cp tree/bin/busybox ../board/root/bin/
	depmod -b tree "$release"
	n=10 # the names sort in load order
	for module in $(modprobe -C /dev/null -d "$PWD/tree" -S "$release" --show-depends dwmac-sun8i |
		awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
		xz -dc "$module" >"../board/root/modules/$n.ko"
		n=$((n + 1))
	done

	# A cache that exists is complete, even if this run is killed.
	mkdir -p "$(dirname "$cache")"
	mv "$work/board" "$cache.$$"
	mv -T "$cache.$$" "$cache" 2>/dev/null || rm -r "$cache.$$"
)

build() {
	echo "building xdpudt for the board and for this machine"
	cp -r "$cache/root" "$work/root"
	CGO_ENABLED=0 GOARCH=arm GOARM=7 go build -C "$scripts/.." -ldflags=-s -o "$work/root/bin/xdpudt" ./cmd/xdpudt
	go build -C "$scripts/.." -o "$work/xdpudt" ./cmd/xdpudt
	install "$scripts/qemu-init.sh" "$work/root/init"
	(cd "$work/root" && find . | cpio --quiet -o -H newc) >"$work/initrd"
	head -c "${file_kib}K" /dev/urandom >"$work/sent"
}

# Runs as process 1 of private PID and network namespaces, so that the peers,
# the emulator and the tap device all end with it.
run_board() {
	# The emulated driver is fragile while XDP is set up, so the link is kept
	# quiet: no IPv6, no ARP, and peers that only answer.
	ip link set lo up
	ip tuntap add tap0 mode tap
	[[ ! -d /proc/sys/net/ipv6 ]] || echo 1 >/proc/sys/net/ipv6/conf/tap0/disable_ipv6
	ip link set tap0 address $host_mac up
	ip address add $host_ip/24 dev tap0
	ip neighbour add $board_ip lladdr $board_mac dev tap0 nud permanent

	cd "$work"
	./xdpudt send -l $host_ip:9001 sent &>peer-send.log &
	local sender=$!
	./xdpudt recv -l $host_ip:9002 returned &>peer-recv.log &
	local receiver=$!
	./xdpudt bench -s -B $host_ip -p 9003 &>peer-bench.log &

	# With two CPUs or with IPv6, the guest panics in the driver's ordinary transmit path.
	qemu-system-arm -M orangepi-pc -display none -monitor none -no-reboot -serial file:console.log \
		-nic "tap,ifname=tap0,script=no,downscript=no,mac=$board_mac" \
		-kernel "$cache/vmlinuz" -dtb "$cache/$dtb" -initrd initrd \
		-append "console=ttyS0,115200 quiet panic=-1 maxcpus=1 ipv6.disable=1 -- \
			$board_ip $board_mac $host_ip $host_mac ${window_kib}K ${bench_mib}M"
	grep -q '^board: done' console.log && wait $sender && wait $receiver
}

fail() {
	tail -n 200 "$work"/*.log >&2
	die "$@"
}

check_results() {
	local hash
	hash=$(sha256sum <"$work/sent" | cut -d' ' -f1)
	grep -q "^board: received $hash" "$work/console.log" || fail "the board received other bytes than were sent"
	cmp -s "$work/sent" "$work/returned" || fail "the board sent back other bytes than it received"
	# The mode is what the kernel answers to XDP_OPTIONS, not what was asked for.
	[[ $(grep -c '^board: bench.*"xdp_mode":"zerocopy"' "$work/console.log") == 2 ]] || fail "a bench was not zero-copy"
	[[ $(grep -c '^board: bench.*"verified":true' "$work/console.log") == 2 ]] || fail "a bench was not verified"
	grep '^board: ' "$work/console.log" | tr -d '\r'
	echo "ok: a file of $file_kib KiB and $bench_mib MiB of bench data went each way intact, with zero-copy AF_XDP"
}

if [[ ${1-} == --inside && $$ == 1 ]]; then
	work=$2
	run_board
	exit
fi
[[ $# == 0 ]] || die "takes no arguments"
check_machine
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
[[ -d $cache ]] || fetch_board
build
echo "booting the board"
status=0
timeout --foreground -s KILL $limit_seconds unshare --net --pid --kill-child \
	bash "$scripts/qemu-zerocopy.sh" --inside "$work" </dev/null || status=$?
[[ $status != 137 ]] || fail "the run took over $limit_seconds seconds"
[[ $status == 0 ]] || fail "the board or its peer failed"
check_results

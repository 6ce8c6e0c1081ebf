#!/bin/busybox sh
# Process 1 of the board that qemu-zerocopy.sh boots. That script reads the
# lines that begin with "board:".
set -eu
board_ip=$1 board_mac=$2 host_ip=$3 host_mac=$4 window=$5 bench_bytes=$6

/bin/busybox --install -s /bin
export PATH=/bin
trap 'reboot -f' EXIT # which ends the emulator
mkdir -p /proc /sys /tmp
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev

for module in /modules/*.ko; do insmod "$module"; done
until [ -e /sys/class/net/eth0 ]; do sleep 1; done
ip link set eth0 address "$board_mac"
ip link set eth0 up
until [ "$(cat /sys/class/net/eth0/carrier)" = 1 ]; do sleep 1; done
ip address add "$board_ip/24" dev eth0
arp -s "$host_ip" "$host_mac"
echo "board: Linux $(uname -r), driver $(basename "$(readlink /sys/class/net/eth0/device/driver)")"

zerocopy() {
	sleep 1 # lets the last command's stray packets arrive before the driver is reset
	# SIGQUIT makes a command that hangs say where. The file spares us a progress bar.
	timeout -s QUIT 120 xdpudt "$@" --dev eth0 --xdp zerocopy 2>/tmp/errors || {
		grep -v '^runtime\.\|/src/runtime/' /tmp/errors >&2
		{ grep eth0 /proc/interrupts /proc/net/dev; sleep 1; grep eth0 /proc/interrupts /proc/net/dev; } >&2
		false
	}
}

bench() {
	zerocopy bench -c "$host_ip" -p 9003 -n "$bench_bytes" -w "$window" --verify -J "$@" >/tmp/report || { tail -n 30 /tmp/report && false; }
	echo "board: bench $* $(tr -d ' \t' </tmp/report | grep -oE '"(xdp_mode|verified)":"?[a-z]+"?' | tr '\n' ' ')"
}

zerocopy recv "$host_ip:9001" /tmp/file
echo "board: received $(sha256sum </tmp/file | cut -d' ' -f1)"
zerocopy send "$host_ip:9002" /tmp/file
bench
bench -R
echo "board: done"

#!/bin/busybox sh
# Process 1 of the guest that qemu-coalescing.sh boots. That script reads the
# lines that begin with "guest:".
set -eu
guest_ip=$1 host_ip=$2
original=77

/bin/busybox --install -s /bin
export PATH=/bin
trap 'reboot -f' EXIT # which ends the emulator
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
insmod /e1000e.ko
ip address add "$guest_ip/24" dev eth0
ip link set eth0 up
until [ "$(cat /sys/class/net/eth0/carrier)" = 1 ]; do sleep 1; done
echo
echo "guest: Linux $(uname -r), $(ethtool -i eth0 | head -n 1)"

usecs() { ethtool -c eth0 | awk '$1 == "rx-usecs:" { print $2 }'; }

expect_original() {
	[ "$(usecs)" = $original ] || { echo "rx-usecs is $(usecs) $1" && false; }
	echo "guest: rx-usecs is back at $original $1"
}

ethtool -C eth0 rx-usecs $original
for via in --nic --dev; do
	xdpudt study "$host_ip" $via eth0 --rx-usecs 0,50,250 --repeats 1 --time 0.2 --no-sim -o "whole$via" >log 2>&1 || { cat log && false; }
	cat log
	grep -q "goes back to .*rx-usecs $original " log
	echo "guest: study $via ran with rx-usecs" $(awk -F, '$2 == "rx_usecs" { print $3 }' "whole$via.csv")
	expect_original "after the study"
done
grep '^Skipping' log | sed 's/^/guest: /'

for signal in TERM INT HUP; do
	xdpudt study "$host_ip" --nic eth0 --rx-usecs 200 --repeats 100 -o $signal >log 2>&1 &
	until grep -q '^\[' log; do kill -0 $! && sleep 1 || { cat log && false; }; done
	[ "$(usecs)" = 200 ]
	kill -$signal $!
	wait $! && false
	expect_original "after $signal at rx-usecs 200"
done
echo "guest: done"

# shellcheck shell=bash
# The two hosts inside a guest: the one under test, with the NICs virtio, igb and
# e1000e, and a peer in a namespace, with the NIC "cable".

readonly here4=198.18.0.1 here6=fd00::1 peer4=198.18.0.2 peer6=fd00::2

peer() { nsenter --net=/run/netns/peer "$@"; }

# await COMMAND... repeats it until it succeeds.
await() {
	local deadline=$((SECONDS + 40)) -
	set +x
	until "$@"; do
		((SECONDS < deadline)) || return
		sleep 0.2
	done
}

plug_in() {
	local names=(cable virtio igb e1000e) dir mac
	modprobe -a virtio_pci virtio_net igb e1000e
	for dir in /sys/class/net/eth*; do
		read -r mac <"$dir/address"
		ip link set "${dir##*/}" name "${names[${mac: -1} - 1]}"
	done
	ip link set lo up
	ip netns add peer
	ip link set cable netns peer
	peer ip -batch - <<-END
		link set lo up
		link set cable up
		address add $peer4/24 dev cable
		address add $peer6/64 dev cable nodad
	END
	ethtool -K igb tx-udp-segmentation off # which the emulated NIC gets wrong
}

# start_afresh undoes whatever a check may have left.
start_afresh() {
	local nic -
	set +x
	killall -9 xdpudt ping 2>/dev/null || true
	await no_program
	rm -f /tmp/server
	for nic in bridge vlan bond; do [[ ! -d /sys/class/net/$nic ]] || ip link del $nic; done
	for nic in virtio igb e1000e; do printf 'link set %s down mtu 1500\naddress flush dev %s\n' $nic $nic; done | ip -batch -
	peer ip -force -batch - 2>/dev/null <<<$'link del vlan\nlink set cable mtu 1500\nneighbour flush all' || true
	[[ ! -d /sys/module/nf_tables ]] || nft flush ruleset
}

no_program() { ! ip link | grep -q xdp; }

# use DEVICE [MTU] gives a device the host's addresses.
use() {
	mtu=${2:-1500}
	peer ip link set cable mtu "$mtu"
	ip -batch - <<-END
		link set $1 mtu $mtu up
		address add $here4/24 dev $1
		address add $here6/64 dev $1 nodad
	END
	await answers
}

answers() { peer ping -qc 1 -W 1 "${1:-$here4}" >/dev/null; }

# add_vlan PARENT makes VLAN 100 at both ends.
add_vlan() {
	ip link set "$1" up
	ip link add vlan up link "$1" type vlan id 100
	peer ip link add vlan up link cable type vlan id 100
}

add_bond() {
	ip link add bond type bond mode active-backup miimon 100
	ip link set igb master bond
	ip link set virtio master bond
}

# hand_over_to_systemd CHECK... makes systemd process 1, and has it run the checks.
hand_over_to_systemd() {
	echo 'root:x:0:0::/:/bin/bash' >/etc/passwd
	echo 'root:x:0:' >/etc/group
	echo 0123456789abcdef0123456789abcdef >/etc/machine-id
	echo 'ID=guest' >/etc/os-release
	mkdir -p /var/tmp /etc/systemd/system
	ln -s /dev/null /etc/systemd/system/sysinit.target.wants
	printf '[Unit]\nDefaultDependencies=no\n' >/etc/systemd/system/sysinit.target
	rm -rf /usr/lib/systemd/system/*.wants /usr/lib/systemd/system-generators
	cat >/etc/systemd/system/checks.service <<-END
		[Unit]
		Wants=systemd-journald.service
		[Service]
		ExecStart=/guest/init $*
		StandardOutput=tty
	END
	exec /usr/lib/systemd/systemd --unit=checks.service --show-status=no
}

# shellcheck shell=bash disable=SC2154 # hosts.sh sets the addresses
# The checks that guests.sh names. Each starts with every NIC down.

# auto DEVICE MODE [MTU]: default flags and the four capabilities give that mode.
auto() {
	use "$1" "${3-}"
	as_service xdpudt doctor --dev "$1"
	serve as_service xdpudt bench -s --dev "$1"
	carries "$2"
}

# advised DEVICE MODE: on a kernel that needs more than the four, doctor says so to
# root too, and its list is enough.
advised() {
	local list
	list=$(xdpudt doctor -J | jq -r '.checks[] | select(.name == "kernel").fix' | grep -o 'cap_[a-z_,]*')
	as_service xdpudt doctor | grep -A 1 '^fail *kernel' | grep "$list"
	held=-all,${list//cap_/+}
	auto "$@"
}

# asked DEVICE MODE: the mode works when it is asked for, and over IPv6.
asked() {
	use "$1"
	serve xdpudt bench -s --dev "$1" --xdp "$2"
	carries "$2" $here6
}

# stopped DEVICE: a stopped process that is sent more packets than it has buffers
# costs the host none, counts its own as dropped, and then goes on.
stopped() {
	use "$1"
	serve xdpudt bench -s --dev "$1" --xdp zerocopy --forceflush --snd-timeout 60000
	transfer $here4 -n 1M -b 3M --snd-timeout 60000 &
	await grep -q ' sec ' /tmp/server
	kill -STOP "$server"
	peer bash -c "dd if=/dev/zero bs=16 count=11000 >/dev/udp/$here4/9000"
	full_pings 10
	kill -CONT "$server"
	wait $!
	reported '.host_drops > 1000'
	full_pings 5
}

# upset DEVICE: a zero-copy server outlives a link that goes down and up, and the
# host outlives a server that is killed. A client then finds the queues free.
upset() {
	use "$1"
	serve xdpudt bench -s --dev "$1" --xdp zerocopy
	ip link set "$1" down
	ip link set "$1" up
	await answers
	carries zerocopy
	kill -KILL "$server"
	await no_program
	await answers
	full_pings 5
	serve peer xdpudt bench -s
	xdpudt bench -c $peer4 --dev "$1" -t 1 --bidir --verify -J --connect-timeout 20000 >/tmp/report
	reported '.xdp_mode == "zerocopy" and .fallback_reason == null'
}

# more_queues MODE: a queue that appears under a running server gets a socket, and doctor
# knows that RSS needs the ports to use it.
more_queues() {
	ethtool -L igb combined 1
	ethtool -N igb rx-flow-hash udp4 sd
	use igb
	serve xdpudt bench -s --dev igb --xdp "$1"
	ethtool -L igb combined 2
	xdpudt doctor --dev igb -J | jq -r '.checks[] | select(.name == "RSS").fix' | sed 's/sudo //g' | bash -ex
	ethtool -n igb rx-flow-hash udp4 | grep 'L4 bytes'
	await answers
	sleep 2 # the server looks once a second
	transfer $here4 -t 1 -P 8 -b 1M
	reported '.remote_packets_by_path.received_kernel == 0'
	full_pings 5
}

bond() {
	add_bond
	auto bond generic
	ip link set "$(</sys/class/net/bond/bonding/active_slave)" down
	await answers
	carries generic
}

# tagged DEVICE: on VLAN 100 of igb, or on a bridge over that VLAN on a bond.
tagged() {
	if [[ $1 == bridge ]]; then
		add_bond
		add_vlan bond
		ip link add bridge type bridge
		ip link set vlan master bridge
	else
		add_vlan igb
	fi
	peer ip route add $here4 dev vlan src $peer4
	auto "$1" generic
}

# other_vlan: a server on the parent leaves a VLAN's packets to the firewall, for
# whichever address they are, and still takes its own.
other_vlan() {
	use igb
	add_vlan igb
	ip address add 198.18.100.1/24 dev vlan
	peer ip address add 198.18.100.2/24 dev vlan
	serve xdpudt bench -s --dev igb
	await answers 198.18.100.1
	transfer 198.18.100.1 -t 1 -b 2M
	reported '.remote_packets_by_path | .received_xdp + .sent_xdp == 0'
	transfer $here4 -t 1 -b 2M
	reported '.remote_packets_by_path | .received_kernel + .sent_kernel == 0'

	nft 'add table ip f; add chain ip f c { type filter hook input priority 0; }; add rule ip f c iif vlan udp dport 9000 drop'
	peer ip route add $here4 dev vlan
	for address in 198.18.100.1 $here4; do
		peer xdpudt bench -c $address --connect-timeout 1000 2>&1 | grep 'unable to connect'
	done
}

# redirected: a port that the host's NAT redirects works, and is not called AF_XDP.
redirected() {
	use virtio
	nft 'add table ip n; add chain ip n c { type nat hook prerouting priority -100; }; add rule ip n c udp dport 443 redirect to :9000'
	serve xdpudt bench -s --dev virtio
	transfer $here4 -p 443 -t 1 -b 2M
	reported '.remote | .path == "udp" and (.fallback_reason | test("NAT"))'
}

# no_jumbo: doctor and the server agree that a kernel without multi-buffer cannot.
no_jumbo() {
	use igb 9000
	xdpudt doctor --dev igb | grep '^fail *MTU'
	xdpudt bench -s --dev igb 2>&1 | grep 'lower the MTU'
}

# units: the packaged units serve, inside their sandbox. init boots systemd for this.
units() {
	use igb
	trap 'journalctl -n 30 --no-pager' ERR
	systemctl start xdpudt-bench.service
	transfer $here4 -t 1 -b 2M
	reported '.remote.path == "udp"'
	systemctl stop xdpudt-bench.service
	systemctl start xdpudt-bench@igb.service
	await answers
	carries copy
	[[ $(stat -c %u "/proc/$(systemctl show -P MainPID xdpudt-bench@igb.service)") != 0 ]]
	systemctl stop xdpudt-bench@igb.service
	no_program
	[[ $(systemctl show -P Result xdpudt-bench.service xdpudt-bench@igb.service | grep -c success) == 2 ]]
}

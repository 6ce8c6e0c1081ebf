# shellcheck shell=bash disable=SC2154 # hosts.sh sets the addresses and the MTU
# What the checks send through a device, and what they demand of it.

# The packaged unit's capabilities and limit, for a user who is not root.
held=-all,+net_raw,+net_admin,+bpf,+ipc_lock
as_service() {
	prlimit --memlock=unlimited setpriv --reuid 1000 --regid 1000 --clear-groups --inh-caps "$held" --ambient-caps "$held" --bounding-set "$held" "$@"
}

# serve COMMAND... starts a server, and waits out the reset that attaching causes.
serve() {
	"$@" >/tmp/server 2>&1 &
	server=$!
	await grep -q 'Server listening' /tmp/server
	grep 'Server listening' /tmp/server
	await answers
}

# full_pings COUNT demands an answer to each. Once it has had an answer, one ping
# command would hardly wait for a late one.
full_pings() {
	local sent
	for ((sent = 0; sent < $1; sent++)); do peer ping -q -M 'do' -s $((mtu - 28)) -W 10 -c 1 $here4 | grep ' 1 received'; done
}

# transfer ADDRESS FLAG... checks every byte of a test in both directions.
transfer() { peer xdpudt bench -c "$@" --bidir --verify -J >/tmp/report || { jq .error /tmp/report && false; }; }

# reported CONDITION holds a jq expression against the last test's summary.
reported() { jq -ec ".xdpudt | (.remote, .remote_packets_by_path, .host_drops, (.verified and ($1)))" /tmp/report; }

# carries MODE [ADDRESS] moves data at full speed, all of it by AF_XDP in that mode,
# while the host answers full-size pings. A full queue may cost a few of those.
carries() {
	local sent received
	full_pings 5
	nsenter --net=/run/netns/peer ping -q -M 'do' -s $((mtu - 28)) -i 0.05 $here4 >/tmp/pings &
	transfer "${2:-$here4}" -t 2
	sleep 0.3
	kill -INT $!
	wait $!
	read -r sent _ _ received _ < <(grep transmitted /tmp/pings)
	((received * 10 >= sent * 8))
	# One checksum in 65,536 looks unfinished, and the program cannot sum a jumbo frame to find out.
	local by_chance=0
	((mtu <= 2048)) || by_chance='5 + .received_xdp / 20000'
	reported ".remote.xdp_mode == \"$1\" and (.remote_packets_by_path | .sent_kernel == 0 and .received_kernel <= $by_chance and .received_xdp > 0)"
	jq -e --argjson mtu "$mtu" '.start.tcp_mss_default > $mtu - 70' /tmp/report
}

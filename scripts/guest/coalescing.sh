# shellcheck shell=bash disable=SC2154 # hosts.sh sets the addresses
# The checks that qemu-coalescing.sh names. ethtool is the witness.

usecs() { ethtool -c "$1" | awk '$1 == "rx-usecs:" { print $2 }'; }

# studied DEVICE USECS starts the peer's server, with the NIC at that rx-usecs.
studied() {
	use "$1"
	ethtool -C "$1" rx-usecs "$2"
	serve peer xdpudt bench -s
	cd /tmp || return
}

# study DEVICE FLAG: a whole study, by --nic or --dev, measures each setting, the
# adaptive one of the factory too, and puts that back.
study() {
	studied "$1" 3
	xdpudt doctor --dev "$1" | grep 'coalescing.*means adaptive'
	xdpudt study $peer4 "$2" "$1" --rx-usecs 0,50,250 --repeats 1 --time 0.2 --no-sim -o "$1$2" 2>&1 | tee progress
	grep 'goes back to .*rx-usecs 3' progress
	for usecs in 0 50 250 3; do grep ",rx_usecs,$usecs" "$1$2.csv"; done
	grep 'adaptive,1' "$1$2.csv"
	[[ $(usecs "$1") == 3 ]]
}

# sweep DEVICE FLAG: the study as a user runs it, with its results on the console.
sweep() {
	studied "$1" 3
	xdpudt study $peer4 "$2" "$1" --no-sim -o sweep >results
	sed 's/^/guest:   /' results >/dev/console
	grep '^ *adaptive (rx-usecs 3)' results
	[[ $(grep -c ',bulk_batch_packets,' sweep.csv) == 18 && $(usecs "$1") == 3 ]]
}

# interrupted SIGNAL: a study that is stopped puts the setting back.
interrupted() {
	studied e1000e 77
	xdpudt study $peer4 --nic e1000e --rx-usecs 200 --adaptive=false --repeats 100 -o "$1" >progress 2>&1 &
	await grep -q '^\[' progress
	[[ $(usecs e1000e) == 200 ]]
	kill -"$1" $!
	wait $! && false
	[[ $(usecs e1000e) == 77 ]]
}

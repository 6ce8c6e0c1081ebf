#!/usr/bin/env bash
# Measures each of the core's mechanisms by switching it off, for docs/loops.md.
# It needs root and an idle machine. Name mechanisms to measure only those.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
wanted=" $* "
loop=internal/datapath/loop

# The workloads take an overlay of the source, and then their own arguments.
compare() { go -C examples run -overlay "$1" ./compare -rounds 3 -only xdp,udp "${@:2}" 2>/dev/null | grep '^| [^-]'; }
busy() { go test -overlay "$1" ./test -run '^$' -bench "Busy/udp/conns=$2\$" -benchtime 1x | grep '^Benchmark'; }

# measure NAME FILE EDIT WORKLOAD [ARGUMENT...] runs a workload with and without sed's EDIT of FILE.
measure() {
  local name=$1 file=$2 edit=$3 workload=$4
  shift 4
  [[ $wanted == "  " || $wanted == *" $name "* ]] || return 0
  sed "$edit" "$file" >"$scratch/edited.go"
  if cmp -s "$file" "$scratch/edited.go"; then
    echo "$name: '$edit' no longer changes $file" >&2
    exit 1
  fi
  echo '{}' >"$scratch/on.json"
  printf '{"Replace": {"%s": "%s"}}\n' "$PWD/$file" "$scratch/edited.go" >"$scratch/off.json"
  for state in on off; do
    echo "=== $name $state"
    "$workload" "$scratch/$state.json" "$@"
  done
}

measure polling $loop/busypoll.go 's/busyPollTime = .*/busyPollTime = 0/' compare -seconds 0.5 latency
measure borrowing $loop/poller_linux.go 's/lendable = true/lendable = false/' compare -seconds 0.5 latency
measure gathering $loop/sleep.go 's/return l.readers > 0 && !/return false \&\& !/' compare -seconds 0.5 -bytes 128 requests
measure batching $loop/sleep.go 's/s.bulkUntil = now + batchDelay/s.bulkUntil = 0/' compare -seconds 1 throughput
measure starvation $loop/sleep.go 's/return s.lead >= starvedLead/return false/' compare -rounds 1 -seconds 1 computing
measure classes $loop/loop.go 's/t.bulk = .*/t.bulk = false/' busy 1000
measure credit internal/transport/conn.go 's/c.engine = engine.New/cfg.Credit = nil; &/' busy 1000
measure bursts $loop/port.go 's/l.senders.MinBurstPackets()/0/' busy 10000

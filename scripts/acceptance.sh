#!/usr/bin/env bash
set -euo pipefail

usage() {
  cat >&2 <<'END'
The acceptance run for two hosts joined by 10 GbE. As root:

  on one host:    acceptance.sh IFACE        serves until Ctrl-C
  on the other:   acceptance.sh IFACE HOST   tests, and prints a Markdown report

It passes if both ends are in the wanted mode, every checked byte is right, one
connection reaches the wanted goodput in each direction, and the hosts' other
traffic survives: all full-size pings between them while the server idles, and
nine in ten under load. The report is one block, to paste into a bug report.

Attaching XDP resets some NICs, so do not run it on the interface that you are
logged in by. The testing host needs jq and ping.

Settings, from the environment:
  XDPUDT=xdpudt        the program
  XDPUDT_FLAGS=        more flags for this end, such as "--busy-poll --hw-stamps"
  WANT_MODE=zerocopy   zerocopy, copy or generic
  WANT_GBITS=9.0       95% of the 9.47 that 10 GbE can carry at MTU 1500
  RUN_SECONDS=10       the length of each run
  WARM_SECONDS=2       the warm-up before it
END
  exit 2
}

[[ ($# -eq 1 || $# -eq 2) && $1 != -* ]] || usage
dev=$1 host=${2:-}
xdpudt=${XDPUDT:-xdpudt} want_mode=${WANT_MODE:-zerocopy} want_gbits=${WANT_GBITS:-9.0}
read -ra flags <<<"${XDPUDT_FLAGS:-}"

need() {
  command -v "$1" >/dev/null || { echo "acceptance.sh: $1 is missing: $2" >&2; exit 2; }
}

need "$xdpudt" "install it, or set XDPUDT to its path"
[ -z "$host" ] || need jq "apt-get install jq"
[ -z "$host" ] || need ping "apt-get install iputils-ping"
[[ $want_gbits =~ ^[0-9]+(\.[0-9]+)?$ ]] || { echo "acceptance.sh: WANT_GBITS must be a number, such as 9.0" >&2; exit 2; }

[ -z "$host" ] || echo "The report follows. Paste all of it." >&2
echo "$("$xdpudt" version | sed -n 1p), $(uname -srm), $(nproc) cores"
echo '```'
"$xdpudt" doctor --dev "$dev" 2>&1 || true # advice only: the runs decide
# Driver and firmware, channels, rings, and the offloads that matter. A driver need not answer.
for query in -i -l -g; do ethtool $query "$dev" 2>/dev/null | grep -v 'n/a$\|^supports\|: *$' | tr -s '\t\n' ' ' | grep . || true; done
ethtool -k "$dev" 2>/dev/null | grep -E '^(.x-checksumming|.*-receive-offload|rx-vlan-offload|rx-gro-list)' | paste -sd ' ' || true
echo "flags: ${flags[*]:-none}"
echo '```'

[ -n "$host" ] || exec "$xdpudt" bench -s --dev "$dev" "${flags[@]}"

# shellcheck disable=SC2016 # the variables are jq's
row='
def fixed: . * 100 | round / 100;
def both(f): "\(.xdpudt | f) / \(.xdpudt.remote | f)";
def mode: if .path == "xdp" then .xdp_mode else .path end;
# Attaching and detaching reset some NICs, so only the pings of the test itself count.
def pings: (.start.timestamp.timemillisecs / 1000) as $from | ($from + .start.test_start.omit + .end.sum_sent.seconds) as $to
  | [$log | splits("\n") | capture("^.(?<at>[0-9.]+). (?<what>.*)icmp_seq=(?<seq>[0-9]+)")]
  | (map(select(.what | test("bytes from")).seq)) as $answered
  | map(select(.at | tonumber | . >= $from and . <= $to).seq) | unique
  | {sent: length, lost: (. - $answered | length)};
if .error then "| \($name) | | | | | | | | FAIL: \(.error) |" else
  (.end.sum_received.bits_per_second / 1e9) as $gbits | pings as $pings
  | [ (select([.xdpudt, .xdpudt.remote | mode] != [$mode, $mode]) | "not \($mode)"),
      (select($gbits < $least) | "under \($least) Gbit/s (limit: \(.xdpudt.bottleneck // "unknown"))"),
      (.xdpudt, .xdpudt.remote | .fallback_reason // empty),
      (select($pings.lost * 10 > $pings.sent) | "other traffic was lost"),
      (select($name == "every byte checked" and (.xdpudt.verified | not)) | "not verified")
    ] as $faults
  | "| \($name) | \(both(mode)) | \($gbits | fixed) | \(.end.cpu_utilization_percent | "\(.host_total | round) / \(.remote_total | round)")"
    + " | \(both(.timestamps)) | \(.xdpudt.capacity_bits_per_second / 1e9 | fixed) | \(.end.sum_sent.retransmits // 0) | \($pings.sent - $pings.lost) / \($pings.sent)"
    + " | \(if $faults == [] then "ok" else "FAIL: " + ($faults | join(", ")) end) |"
end'

failed=0
pings=$(mktemp)
trap 'rm -f "$pings"' EXIT
mtu=$(ip -j link show dev "$dev" | jq '.[0].mtu')
[[ $host == *:* ]] && headers=48 || headers=28
full_ping=(env LC_ALL=C ping -n -s $((mtu - headers)) -i 0.02)

idle() {
  local answered verdict=ok
  ping -nq -c 1 -w 20 "$host" >/dev/null || true # the server's NIC may still be finding its link
  # One command would hardly wait for a late answer, once it has had another.
  answered=$(for _ in {1..10}; do "${full_ping[@]}" -c 1 -W 3 "$host" & done | grep -c 'bytes from') || true
  ((answered == 10)) || failed=1 verdict="FAIL: other traffic was lost, or a firewall drops pings"
  echo "| server idle | | | | | | | $answered / 10 | $verdict |"
}

# measure NAME LEAST_GBITS [FLAG...]
measure() {
  local name=$1 least=$2 json line
  shift 2
  "${full_ping[@]}" -D -O "$host" >"$pings" 2>&1 &
  # Each run attaches anew, and a NIC that resets takes seconds to find its link.
  json=$("$xdpudt" bench -c "$host" --dev "$dev" -J --connect-timeout 20000 \
    -t "${RUN_SECONDS:-10}" -O "${WARM_SECONDS:-2}" "${flags[@]}" "$@") || failed=1
  kill -INT $! && wait $! || true
  line=$(jq -r --rawfile log "$pings" --arg name "$name" --arg mode "$want_mode" --argjson least "$least" "$row" <<<"$json") || true
  echo "${line:-| $name | | | | | | | | FAIL: no report |}"
  [[ $line == *"| ok |" ]] || failed=1
}

echo
echo "| run | mode, here / there | Gbit/s | CPU %, here / there | stamps, here / there | capacity Gbit/s | resent | pings answered | verdict |"
echo "|---|---|--:|--:|---|--:|--:|--:|---|"
idle
measure send "$want_gbits"
measure receive "$want_gbits" -R
measure "four streams" 0 -P 4
measure "every byte checked" 0 --verify
echo
if ((failed)); then echo FAIL; else echo PASS; fi
exit "$failed"

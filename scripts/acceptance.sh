#!/usr/bin/env bash
set -euo pipefail

usage() {
  cat >&2 <<'END'
The acceptance run for two hosts joined by 10 GbE. As root:

  on one host:    acceptance.sh IFACE        serves until Ctrl-C
  on the other:   acceptance.sh IFACE HOST   tests, and prints a Markdown report

It passes if both ends are in the wanted mode, every checked byte is right, and
one connection reaches the wanted goodput in each direction. Attaching XDP
resets some NICs, so do not run it on the interface that you are logged in by.
The testing host needs jq.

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
[[ $want_gbits =~ ^[0-9]+(\.[0-9]+)?$ ]] || { echo "acceptance.sh: WANT_GBITS must be a number, such as 9.0" >&2; exit 2; }

echo "$("$xdpudt" version | sed -n 1p), $(uname -srm), $(nproc) cores"
echo '```'
"$xdpudt" doctor --dev "$dev" 2>&1 || true # advice only: the runs decide
echo '```'

[ -n "$host" ] || exec "$xdpudt" bench -s --dev "$dev" "${flags[@]}"

# shellcheck disable=SC2016 # the variables are jq's
row='
def fixed: . * 100 | round / 100;
def both(f): "\(.xdpudt | f) / \(.xdpudt.remote | f)";
def mode: if .path == "xdp" then .xdp_mode else .path end;
if .error then "| \($name) | | | | | | | FAIL: \(.error) |" else
  (.end.sum_received.bits_per_second / 1e9) as $gbits
  | [ (select([.xdpudt, .xdpudt.remote | mode] != [$mode, $mode]) | "not \($mode)"),
      (select($gbits < $least) | "under \($least) Gbit/s (limit: \(.xdpudt.bottleneck // "unknown"))"),
      (select($name == "every byte checked" and (.xdpudt.verified | not)) | "not verified")
    ] as $faults
  | "| \($name) | \(both(mode)) | \($gbits | fixed) | \(.end.cpu_utilization_percent | "\(.host_total | round) / \(.remote_total | round)")"
    + " | \(both(.timestamps)) | \(.xdpudt.capacity_bits_per_second / 1e9 | fixed) | \(.end.sum_sent.retransmits // 0)"
    + " | \(if $faults == [] then "ok" else "FAIL: " + ($faults | join(", ")) end) |"
end'

failed=0

# measure NAME LEAST_GBITS [FLAG...]
measure() {
  local name=$1 least=$2 json line
  shift 2
  # Each run attaches anew, and a NIC that resets takes seconds to find its link.
  json=$("$xdpudt" bench -c "$host" --dev "$dev" -J --connect-timeout 20000 \
    -t "${RUN_SECONDS:-10}" -O "${WARM_SECONDS:-2}" "${flags[@]}" "$@") || failed=1
  line=$(jq -r --arg name "$name" --arg mode "$want_mode" --argjson least "$least" "$row" <<<"$json") || true
  echo "${line:-| $name | | | | | | | FAIL: no report |}"
  [[ $line == *"| ok |" ]] || failed=1
}

echo
echo "| run | mode, here / there | Gbit/s | CPU %, here / there | stamps, here / there | capacity Gbit/s | resent | verdict |"
echo "|---|---|--:|--:|---|--:|--:|---|"
measure send "$want_gbits"
measure receive "$want_gbits" -R
measure "four streams" 0 -P 4
measure "every byte checked" 0 --verify
echo
if ((failed)); then echo FAIL; else echo PASS; fi
exit "$failed"

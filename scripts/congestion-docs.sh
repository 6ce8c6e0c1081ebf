#!/bin/sh
# Reruns the papers' experiments and puts their tables and plots into
# docs/congestion.md. It takes about three CPU-minutes.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

go build -o "$work/xdpudt" ./cmd/xdpudt
sed '/^<!-- The rest is written by/q' docs/congestion.md >"$work/page"
echo >>"$work/page"
(cd "$work" && ./xdpudt sim papers --markdown -o plots >>page)
mkdir -p docs/plots
cp "$work"/plots/*.svg docs/plots/
cp "$work/page" docs/congestion.md

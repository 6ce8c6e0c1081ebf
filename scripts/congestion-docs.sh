#!/bin/sh
# Reruns the simulator's experiments, and writes their tables to
# docs/results-NAME.md and their plots to docs/plots. Each set takes some
# CPU-minutes.
#
# Usage: scripts/congestion-docs.sh [papers] [hybrid]    (default: both)
set -eu
cd "$(dirname "$0")/.."

[ $# -gt 0 ] || set -- papers hybrid
for name; do
	case $name in
	papers | hybrid) ;;
	*)
		echo "unknown set of experiments \"$name\": choose papers or hybrid" >&2
		exit 2
		;;
	esac
done

introduce_papers() {
	cat <<'END'
# Five papers' figures beside ours

All of our figures here are **simulated**, with `xdpudt sim papers` and seed 1. The published ones came from ns-2 or real networks, and the papers leave many settings open. Each section says what we assumed. Unless it says otherwise, figures leave out the first fifth of a run. [congestion.md](congestion.md) describes the controllers and names the papers, and [simulator.md](simulator.md) defines the figures.

Each algorithm runs with its paper's own rule. For DAIMD that is `daimd:reports=1`, and the column "UDT 4" has the controller's default. "TCP" is `aimd` with Reno's parameters.

The "accepted" column is the tolerance. As a rule it is 10% of a total, 15 to 25% of one flow's share, 0.02 below a Jain index, and twice a stability index. Where a paper has a plot without figures, only the direction is checked. A figure near the edge of its tolerance can fall on either side with another seed.
END
}

introduce_hybrid() {
	cat <<'END'
# The hybrid controller in simulation

All figures here are **simulated**, with `xdpudt sim hybrid` and seed 1. "The path" is its capacity less its random loss. `bbr` is our version 3. [hybrid.md](hybrid.md) describes the controller, and [simulator.md](simulator.md) defines the figures.
END
}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
go build -o "$work/xdpudt" ./cmd/xdpudt
mkdir -p docs/plots

for name; do
	mkdir -p "$work/$name"
	{
		"introduce_$name"
		printf '\n<!-- Written by scripts/congestion-docs.sh. -->\n\n## Experiments\n\n'
		(cd "$work/$name" && ../xdpudt sim "$name" --markdown -o plots)
	} >"$work/page"
	cp "$work/$name"/plots/*.svg docs/plots/
	cp "$work/page" "docs/results-$name.md"
done

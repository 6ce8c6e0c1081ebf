#!/usr/bin/env bash
# Fails if the working tree's Go API, outside internal/, would break a program
# written against a commit in test/compat/releases.txt.
set -euo pipefail
cd "$(dirname "$0")/.."

apidiff=golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5
list=test/compat/releases.txt

releases=$(grep -v -e '^#' -e '^$' "$list") || { echo "$list names no release" >&2; exit 2; }
for release in $releases; do
  git cat-file -e "$release^{commit}" 2>/dev/null || {
    echo "release $release is not in the git history here: use a full clone, or run git fetch --unshallow" >&2
    exit 2
  }
done

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
GOBIN=$scratch go install "$apidiff"

# With -trimpath, a release unpacked anywhere finds itself in the build cache.
GOFLAGS="$(go env GOFLAGS) -trimpath -buildvcs=false"
export GOFLAGS
module=$(go list -m)
"$scratch/apidiff" -m -w "$scratch/today.api" "$module"

status=0
for release in $releases; do
  mkdir "$scratch/$release"
  git archive "$release" | tar -x -C "$scratch/$release"
  (cd "$scratch/$release" && "$scratch/apidiff" -m -w "$scratch/$release.api" "$module")
  # apidiff exits with 0 whatever it finds, and names each internal package that it leaves out.
  "$scratch/apidiff" -m -incompatible "$scratch/$release.api" "$scratch/today.api" >"$scratch/report" 2>&1 ||
    { cat "$scratch/report" >&2; exit 2; }
  if breaks=$(grep -v '^Ignoring internal package ' "$scratch/report"); then
    printf 'These changes break programs written against %.7s:\n%s\n' "$release" "$breaks"
    status=1
  else
    printf 'The API is compatible with %.7s.\n' "$release"
  fi
done
exit "$status"

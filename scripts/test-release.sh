#!/usr/bin/env bash
# Checks each way to get xdpudt: the archives, the .deb, go install from a git
# clone, and importing the library. All is installed under a temporary directory.
set -euo pipefail
cd "$(dirname "$0")/.."

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# -trimpath lets builds in different directories share the build cache.
export CGO_ENABLED=0 GOFLAGS="${GOFLAGS:-} -trimpath" GOWORK=off
number=1.2.3-test
dist=$scratch/dist clone=$scratch/clone arch=$(go env GOHOSTARCH)

fail() { echo "FAIL: $*" >&2; exit 1; }

# expect PATTERN COMMAND... runs a command, which must succeed and print a match.
expect() {
  local pattern=$1 output
  shift
  output=$("$@" 2>&1) || fail "$*: $output"
  grep -Eq -- "$pattern" <<<"$output" || fail "$* did not print /$pattern/: $output"
}

# In CI the demo must use AF_XDP. Elsewhere it may fall back to loopback.
run_demo() { expect 'every byte verified' timeout 60 "$1" demo -t 1 ${XDPUDT_TEST_STRICT:+--xdp auto}; }

# The origin is a commit of the working tree, so that edits are tested too.
make_clone() {
  local git=(git --git-dir="$scratch/origin.git" --work-tree=. -c user.name=test -c user.email=test@xdpudt.invalid -c commit.gpgsign=false)
  git init -q --bare "$scratch/origin.git"
  "${git[@]}" add -A
  "${git[@]}" commit -q --no-verify -m "Snapshot"
  git clone -q "file://$scratch/origin.git" "$clone"
}

check_archives() {
  local each
  "$clone/scripts/release.sh" -o "$dist" "v$number" >/dev/null
  (cd "$dist" && sha256sum --quiet -c SHA256SUMS)
  for each in amd64 arm64; do
    mkdir "$scratch/$each"
    tar -xzf "$dist/xdpudt_${number}_linux_$each.tar.gz" -C "$scratch/$each" --strip-components=1
    expect "GOARCH=$each" go version -m "$scratch/$each/bin/xdpudt"
    expect CGO_ENABLED=0 go version -m "$scratch/$each/bin/xdpudt"
    expect "^$each$" dpkg-deb --field "$dist/xdpudt_${number}_$each.deb" Architecture
  done
  expect "^xdpudt v$number " "$scratch/$arch/bin/xdpudt" version
  if go version -m "$scratch/$arch/bin/xdpudt" | grep md2man; then fail "the manual's generator is in the binary"; fi
}

# The binary itself says which modules it contains.
check_licences() {
  local each
  for each in amd64 arm64; do
    dpkg-deb --extract "$dist/xdpudt_${number}_$each.deb" "$scratch/deb-$each"
    check_copyright "$scratch/$each"
    check_copyright "$scratch/deb-$each/usr"
  done
}

check_copyright() { # PREFIX
  local binary=$1/bin/xdpudt copyright=$1/share/doc/xdpudt/copyright modules dir file found phrase
  iconv -f UTF-8 -t UTF-8 "$copyright" >/dev/null || fail "$copyright is not UTF-8"
  mapfile -t modules < <(go version -m "$binary" | awk '$1 == "dep" { print $2 }')
  [ ${#modules[@]} -gt 0 ] || fail "$binary lists no modules"
  while read -r dir; do
    found=
    for file in "$dir"/{LICEN[CS]E*,COPYING*,NOTICE*,PATENTS,licenses/ftl.txt,THIRD_PARTY_LICENSES/*,font/gofont/ttfs/README}; do
      [ -f "$file" ] || continue
      found=yes
      # A line that is not ASCII may have changed its encoding.
      if LC_ALL=C grep -avP '[^\x00-\x7f]' "$file" | LC_ALL=C grep -avxFf "$copyright"; then
        fail "$copyright lacks the lines above, from $file"
      fi
    done
    [ "$found" ] || fail "$dir has no licence"
  done < <(pwd && go env GOROOT && go list -m -f '{{.Dir}}' "${modules[@]}")
  # The credits, the fonts' owners, and notices that only a source file has.
  for phrase in 'based in part on the work of the FreeType Team' 'Anthony Starks' \
    'SIL OPEN FONT LICENSE' 'Bigelow & Holmes' 'Kurt Jung' 'Björn Rabenstein' 'Lucent Technologies'; do
    grep -qF "$phrase" "$copyright" || fail "$copyright lacks '$phrase'"
  done
  expect 'FreeType Team' cat "$1/share/doc/xdpudt/docs/install.md"
}

check_deb() {
  local root=$scratch/root command
  local dpkg=(dpkg --root="$root" --log=/dev/null --force-not-root --force-script-chrootless --force-bad-path)
  mkdir -p "$root"/var/lib/dpkg/{updates,info}
  touch "$root/var/lib/dpkg/status"
  expect "Setting up xdpudt" env LC_ALL=C "${dpkg[@]}" --install "$dist/xdpudt_${number}_$arch.deb"
  run_demo "$root/usr/bin/xdpudt"
  expect 'xdpudt ssh \[OPTIONS' "$root/usr/bin/xdpudt-ssh" --help
  for command in "" -bench -send -recv -ssh -keygen -demo -doctor; do
    expect '^\.SH OPTIONS' zcat "$root/usr/share/man/man1/xdpudt$command.1.gz"
  done
  bash -n "$root/usr/share/bash-completion/completions/xdpudt"
  [ ! -e "$root/etc/systemd" ] || fail "installing enabled a unit"
  check_units "$root"
  expect Purging env LC_ALL=C "${dpkg[@]}" --purge xdpudt
  [ ! -e "$root/usr" ] && [ ! -e "$root/etc" ] || fail "purging left files behind"
}

check_units() {
  local unit complaints
  command -v systemd-analyze >/dev/null || { echo "no systemd-analyze: the units are not checked"; return; }
  mkdir "$scratch/units"
  for unit in "$1"/usr/lib/systemd/system/*.service; do
    sed "s|^ExecStart=|&$1|" "$unit" >"$scratch/units/${unit##*/}"
  done
  complaints=$(systemd-analyze verify --man=no "$scratch"/units/*.service 2>&1) || fail "$complaints"
  if grep xdpudt <<<"$complaints"; then fail "systemd-analyze objects to a unit"; fi
}

check_go_install() {
  # The version comes from git by default, which a builder's GOFLAGS may turn off.
  (cd "$clone" && GOBIN=$scratch/bin go install -buildvcs=auto ./cmd/xdpudt)
  expect "^xdpudt v" "$scratch/bin/xdpudt" version
  run_demo "$scratch/bin/xdpudt"
}

check_library() (
  mkdir "$scratch/user" && cd "$scratch/user"
  cp "$clone/scripts/testdata/importer/main.go" "$clone/go.sum" .
  go mod init example.com/user 2>/dev/null
  go mod edit -require=github.com/xdpudt/xdpudt@v0.0.0 -replace="github.com/xdpudt/xdpudt=$clone"
  go build -mod=mod -o user .
  expect '^hello$' timeout 30 ./user
  expect 'dep.github.com/xdpudt/xdpudt' go version -m user
  if go version -m user | grep -E '^.dep.*(raft|grpc|quic-go|spf13|prometheus|gonum|gopacket)'; then
    fail "importing the library pulled in the modules above"
  fi
)

make_clone
for check in archives licences deb go_install library; do
  "check_$check"
  echo "ok  $check (${SECONDS} s)"
done

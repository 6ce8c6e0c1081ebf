#!/usr/bin/env bash
# Builds a static archive and a .deb for amd64 and arm64, and SHA256SUMS.
#   scripts/release.sh [-o DIR] [VERSION]
# DIR defaults to dist, and VERSION (v1.2.3) to the commit's tag or date.
# It needs Go, GNU tar and dpkg-deb, and no privileges.
set -euo pipefail
umask 022

die() { echo "release.sh: $*" >&2; exit 2; }

top=$(cd "$(dirname "$0")/.." && pwd)
out=$top/dist
arches=(amd64 arm64)
while getopts o: flag; do
  [ "$flag" = o ] || die "usage: release.sh [-o DIR] [VERSION]"
  out=$(realpath -m -- "$OPTARG")
done
shift $((OPTIND - 1))
[ $# -le 1 ] || die "usage: release.sh [-o DIR] [VERSION]"
command -v dpkg-deb >/dev/null || die "dpkg-deb is missing: install the dpkg package"
cd "$top"

# With the commit's time in every file, one commit always gives the same bytes.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH CGO_ENABLED=0 LC_ALL=C TZ=UTC
version=${1:-$(git describe --tags --exact-match --match 'v[0-9]*' 2>/dev/null || date -d "@$SOURCE_DATE_EPOCH" +v0.0.0-%Y%m%d%H%M%S)}
[[ $version =~ ^v[0-9]+\.[0-9]+\.[0-9]+(-[0-9A-Za-z.]+)?$ ]] || die "bad version '$version': write it as v1.2.3 or v1.2.3-rc.1"
number=${version#v}

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

build() { # OUTPUT [FLAG...]
  go build -trimpath -buildvcs=false -ldflags "-s -w -X github.com/xdpudt/xdpudt/internal/tool/version.release=$version" \
    -o "$@" ./cmd/xdpudt
}

# stage_common fills a prefix, such as /usr, with all but the binary.
stage_common() {
  local share=$1/share units=$1/lib/systemd/system unit
  mkdir -p "$share"/{man/man1,doc/xdpudt,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d} "$units"
  build "$scratch/xdpudt"
  "$scratch/xdpudt" completion bash >"$share/bash-completion/completions/xdpudt"
  "$scratch/xdpudt" completion zsh >"$share/zsh/vendor-completions/_xdpudt"
  "$scratch/xdpudt" completion fish >"$share/fish/vendor_completions.d/xdpudt.fish"
  build "$scratch/manual" -tags xdpudt_manual
  (cd "$share/man/man1" && "$scratch/manual" && gzip -9n ./*.1)
  for unit in packaging/*.service; do cat "$unit" packaging/common.conf >"$units/${unit##*/}"; done
  cp -R README.md docs "$share/doc/xdpudt/"
  scripts/licences.sh "${arches[@]}" >"$share/doc/xdpudt/copyright"
  chmod -R u=rwX,go=rX "$1"
}

make_archive() { # PREFIX ARCH
  local name=xdpudt_${number}_linux_$2
  cp -R "$1" "$scratch/$name"
  # systemd finds a bare name under /usr/local as well as /usr.
  sed -i 's|^ExecStart=/usr/bin/|ExecStart=|' "$scratch/$name"/lib/systemd/system/*.service
  tar -C "$scratch" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -c "$name" |
    gzip -n >"$scratch/out/$name.tar.gz"
}

make_deb() { # ROOT ARCH
  local root=$1
  install -D -m 644 packaging/default "$root/etc/default/xdpudt"
  install -D -m 755 -t "$root/DEBIAN" packaging/debian/{postinst,prerm}
  echo /etc/default/xdpudt >"$root/DEBIAN/conffiles"
  (cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum) >"$root/DEBIAN/md5sums"
  {
    cat packaging/debian/control
    echo "Version: ${number/-/\~}" # ~ sorts a pre-release before its release
    echo "Architecture: $2"
    echo "Maintainer: ${DEBFULLNAME:-xdpudt maintainers} <${DEBEMAIL:-maintainers@xdpudt.invalid}>"
    echo "Installed-Size: $(du -sk --apparent-size "$root/usr" | cut -f1)"
  } >"$root/DEBIAN/control"
  dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$scratch/out/xdpudt_${number}_$2.deb" >/dev/null
}

mkdir -p "$out" "$scratch/out"
stage_common "$scratch/common"
for arch in "${arches[@]}"; do
  mkdir "$scratch/$arch"
  cp -R "$scratch/common" "$scratch/$arch/usr"
  GOOS=linux GOARCH=$arch build "$scratch/$arch/usr/bin/xdpudt"
  ln -s xdpudt "$scratch/$arch/usr/bin/xdpudt-ssh"
  make_archive "$scratch/$arch/usr" "$arch"
  make_deb "$scratch/$arch" "$arch"
done
(cd "$scratch/out" && sha256sum xdpudt_* >SHA256SUMS)
for file in "$scratch"/out/*; do
  mv "$file" "$out/"
  echo "$out/${file##*/}"
done

#!/usr/bin/env bash
# Prints the copyright file of a release: the credits, xdpudt's licence, and the
# licences and notices of everything that the binary contains.
#   scripts/licences.sh ARCH...
# It fails on a module whose licence is missing, or may ask for more than a copy
# of itself and has no entry in packaging/credits.
set -euo pipefail
shopt -s nullglob nocaseglob
export LC_ALL=C CGO_ENABLED=0 GOOS=linux
cd "$(dirname "$0")/.."

die() { echo "licences.sh: $*" >&2; exit 2; }

[ $# -gt 0 ] || die "usage: licences.sh ARCH..."
goroot=$(go env GOROOT)

# The words with which the MIT, ISC, BSD and Apache licences grant their rights.
grant='Permission is hereby granted|Permission to use, copy, modify|Redistribution and use in source|Apache License'

# One line for each linked source file: its module, the module's directory, and its path.
sources=$(for arch; do
  GOARCH=$arch go list -deps -f '{{$module := "Go"}}{{$root := "'"$goroot"'"}}
{{- with .Module}}{{$module = .Path}}{{$root = .Dir}}{{end}}
{{- if or .Standard (not .Module.Main)}}
{{- range .GoFiles}}{{printf "%s\t%s\t%s/%s\n" $module $root $.Dir .}}{{end}}
{{- range .SFiles}}{{printf "%s\t%s\t%s/%s\n" $module $root $.Dir .}}{{end}}
{{- end}}' ./cmd/xdpudt || exit
done | grep . | sort -u)

# licence_files lists those in the directory of each source file and above it.
licence_files() { # ROOT SOURCE...
  local root=$1 dir file
  shift
  printf '%s\n' "${@%/*}" | sort -u | while read -r dir; do
    while [[ $dir == "$root"* ]]; do echo "$dir" && dir=${dir%/*}; done
  done | sort -u | while read -r dir; do
    # A font's licence is in the README beside its files.
    for file in "$dir"/{*licen[cs]e*,*licen[cs]es/*,copying*,notice*,patents*,ttfs/readme*}; do
      # Where the GPL is on offer, packaging/credits chooses the other licence.
      if [ -f "$file" ] && [[ $file != *.go && $file != */gpl.txt ]]; then echo "$file"; fi
    done
  done | sort -u
}

# source_notices prints each comment that is a licence of its own, once. Code
# that a module took from elsewhere often has no other.
source_notices() { # SOURCE...
  awk -v grant="${grant%|*}|copyright notice" '
    function flush() {
      if (comment ~ grant && !seen[comment]++) print comment
      comment = ""
    }
    FNR == 1 { flush(); block = 0 }
    /^[ \t]*\/\*/ { block = 1 }
    block || /^[ \t]*\/\// { comment = comment $0 "\n"; if (/\*\//) block = 0; next }
    { flush() }
    END { flush() }' "$@"
}

as_utf8() { if iconv -f UTF-8 -t UTF-8 "$1" >/dev/null 2>&1; then cat "$1"; else iconv -f ISO-8859-1 -t UTF-8 "$1"; fi; }

print_module() { # MODULE ROOT
  local files texts=("$2"/{licen[cs]e,copying}*) file notices
  [ ${#texts[@]} -gt 0 ] || die "$1 has no licence file, so it may not be distributed"
  for file in "${texts[@]}"; do
    [ -d "$file" ] || grep -Eq "$grant" "$file" || grep -qxF "$1" packaging/credits ||
      die "$1 is not under MIT, ISC, BSD or Apache terms: read $file, and add what it asks for to packaging/credits"
  done
  mapfile -t files < <(awk -F '\t' -v module="$1" '$1 == module { print $3 }' <<<"$sources")
  licence_files "$2" "${files[@]}" | while read -r file; do
    printf '\n==== %s: %s\n\n' "$1" "${file#"$2"/}"
    as_utf8 "$file"
  done
  notices=$(source_notices "${files[@]}")
  [ -z "$notices" ] || printf '\n==== %s: notices in its source\n\n%s\n' "$1" "$notices"
}

cat packaging/credits
printf '\n==== xdpudt: LICENSE\n\n'
cat LICENSE
cut -f1,2 <<<"$sources" | uniq | while IFS=$'\t' read -r module root; do print_module "$module" "$root"; done

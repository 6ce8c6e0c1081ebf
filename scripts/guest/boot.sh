# shellcheck shell=bash
# Sourced by the scripts that boot x86-64 guests under QEMU.
#
# Needs Debian or a derivative on amd64, and Go, but not root. The emulator, the
# kernels and the guests' programs come from the Debian mirror that apt uses, or
# from $DEBIAN_MIRROR. They are not installed, but unpacked under
# ~/.cache/xdpudt/guests; remove that to get newer ones. $XDPUDT names a binary to
# test in place of this tree's.

# The emulator and the guests' programs come from this suite. Older QEMUs have no igb.
readonly base_suite=trixie
readonly host_packages=(qemu-system-x86 cpio kmod)
readonly guest_packages=(bash busybox-static ethtool iproute2 iputils-ping jq kmod nftables systemd util-linux)
readonly guest_modules=(
	virtio_pci virtio_net igb e1000e bonding 8021q bridge
	crc32c_generic nf_conntrack_netlink nft_chain_nat nft_redir
)
readonly limit_seconds=600

guest_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
recipe=$(echo "$base_suite ${host_packages[*]} ${guest_packages[*]} ${guest_modules[*]}" | cksum)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/xdpudt/guests/${recipe%% *}
mkdir -p "$cache"
work=$(mktemp -d "$cache/work.XXXXXX")
trap 'rm -rf "$work"' EXIT

die() {
	echo "${0##*/}: $*" >&2
	exit 1
}

# apt_in SUITE PROGRAM ARGUMENT... works on private lists, as if nothing were installed.
apt_in() {
	local dir=$work/apt/$1
	"$2" -qq -o Dir::Etc::SourceList="$dir/sources.list" -o Dir::Etc::SourceParts=/dev/null -o Dir::Etc::PreferencesParts=/dev/null \
		-o Dir::State::Lists="$dir/lists" -o Dir::State::Status=/dev/null -o Dir::Cache="$dir" -o Dir::Cache::pkgcache=packages.bin \
		-o APT::Architecture=amd64 -o APT::Architectures=amd64 -o APT::Sandbox::User="$(id -un)" -o Debug::NoLocking=1 \
		-o Acquire::Retries=3 -o Acquire::Languages=none -o Acquire::IndexTargets::deb::DEP-11::DefaultEnabled=false "${@:3}"
}

read_suite() {
	local dir=$work/apt/$1 keyring=/usr/share/keyrings/debian-archive-keyring.gpg mirror
	[[ ! -d $dir ]] || return 0
	# shellcheck disable=SC2016 # the variable is apt's
	mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | awk '/\/debian\/?$/ && !found++')}
	[[ $mirror ]] || die "apt uses no Debian mirror: name one in DEBIAN_MIRROR"
	[[ -f $keyring ]] || die "$keyring is missing: install debian-archive-keyring"
	mkdir -p "$dir"/{lists,archives}/partial
	echo "deb [signed-by=$keyring] $mirror $1 main" >"$dir/sources.list"
	apt_in "$1" apt-get update --error-on=any
}

# cached NAME COMMAND... runs the command in an empty directory, which then becomes
# $cache/NAME. So one that exists is complete, even if a run was killed.
cached() {
	[[ ! -d $cache/$1 ]] || return 0
	echo "fetching $1"
	mkdir "$work/$1"
	(
		cd "$work/$1"
		"${@:2}"
	)
	mv -T "$work/$1" "$cache/$1"
}

# unpack PACKAGE... puts them here, with all that they depend on.
unpack() {
	local archives=$work/apt/$base_suite/archives deb dir
	read_suite $base_suite
	apt_in $base_suite apt-get install -y --download-only --no-install-recommends "$@" >/dev/null
	for deb in "$archives"/*.deb; do dpkg-deb -x "$deb" . && rm "$deb"; done
	for dir in bin sbin lib lib64; do ln -s usr/$dir $dir; done
	rm -rf usr/share/{doc,info,locale,man} usr/lib/x86_64-linux-gnu/gconv
}

# tool NAME ARGUMENT... runs one of host_packages' programs, on its own libraries.
tool() {
	local libraries=$cache/tools/usr/lib/x86_64-linux-gnu
	timeout --foreground -s KILL $limit_seconds "$libraries/ld-linux-x86-64.so.2" --library-path "$libraries" --argv0 "$1" \
		"$(PATH=$cache/tools/usr/bin:$cache/tools/usr/sbin type -P "$1")" "${@:2}"
}

archive() { (cd "$1" && find . | tool cpio --quiet -o -H newc -R 0:0); }

make_userland() {
	mkdir root
	(cd root && unpack "${guest_packages[@]}")
	archive root >cpio
	rm -r root
}

# make_kernel SUITE keeps that suite's kernel, and of its modules only those in use.
make_kernel() {
	local packages deb release module modules=kept/usr/lib/modules
	read_suite "$1"
	packages=$(apt_in "$1" apt-cache depends --recurse --important linux-image-amd64 | grep -E '^linux-(base|binary|image|modules)-[0-9]')
	# shellcheck disable=SC2086 # a list of words
	apt_in "$1" apt-get download $packages
	for deb in ./*.deb; do dpkg-deb -x "$deb" all && rm "$deb"; done
	[[ -d all/lib ]] || ln -s usr/lib all/lib
	release=$(ls all/lib/modules)
	mv "$(find all -type f -name 'vmlinuz*' -print -quit)" vmlinuz
	# The other drivers would take depmod most of its time.
	find "all/lib/modules/$release/kernel" -type f -regextype egrep -regex '.*/kernel/(drivers|fs|sound)/.*' \
		! -regex '.*/drivers/(net/([^/]*|bonding/.*|ethernet/intel/.*)|(dca|i2c|pps|ptp|virtio)/.*)' -delete
	tool depmod -b all "$release" 2>/dev/null
	mkdir -p "$modules/$release"
	cp "all/lib/modules/$release"/modules.{builtin,order} "$modules/$release"
	# A module that this kernel lacks is either not needed, or missed by a check.
	for module in $(tool modprobe -C /dev/null -d "$PWD/all" -S "$release" --show-depends -qa "${guest_modules[@]}" | awk '$1 == "insmod" { print $2 }'); do
		xz -dcf "$module" >"$modules/$release/$(basename "$module" .xz)"
	done
	ln -s usr/lib kept/lib
	tool depmod -b kept "$release" 2>/dev/null
	archive kept >cpio
	rm -r all kept
}

# make_payload packs what changes with the source tree.
make_payload() {
	local root=$work/payload repo=$guest_dir/../.. unit
	mkdir -p "$root"/{usr/bin,usr/lib/systemd/system,etc/default}
	if [[ ${XDPUDT-} ]]; then
		cp "$XDPUDT" "$root/usr/bin/xdpudt"
	else
		CGO_ENABLED=0 go build -C "$repo" -ldflags=-s -o "$root/usr/bin/xdpudt" ./cmd/xdpudt
	fi
	cp -R "$guest_dir" "$root/guest"
	for unit in "$repo"/packaging/*.service; do cat "$unit" "$repo/packaging/common.conf" >"$root/usr/lib/systemd/system/${unit##*/}"; done
	cp "$repo/packaging/default" "$root/etc/default/xdpudt"
	chmod -R u=rwX,go=rX "$root"
	archive "$root" >"$work/payload.cpio"
}

# boot SUITE CHECK... runs the checks on the kernel of a Debian suite, prints a line
# for each, and fails if one does. A check is a function of the guest's scripts and
# its arguments, joined by commas. The guest's NICs share a hub, which leads nowhere else.
boot() {
	local suite=$1 log=$work/console nics=() number=0 model
	cached tools unpack "${host_packages[@]}"
	cached userland make_userland
	cached "kernel-$suite" make_kernel "$suite"
	[[ -f $work/payload.cpio ]] || make_payload
	cat "$cache"/{userland,"kernel-$suite"}/cpio "$work/payload.cpio" >"$work/initrd"
	# The guest names them by their MACs. virtio-net has zero-copy only behind the DMA API.
	for model in virtio-net-pci,disable-legacy=on{,\,iommu_platform=on} igb e1000e; do
		number=$((number + 1))
		nics+=(-device "pcie-root-port,id=slot$number,chassis=$number" -netdev "hubport,id=cable$number,hubid=0")
		nics+=(-device "$model,bus=slot$number,netdev=cable$number,mac=02:00:00:00:00:0$number,romfile=")
	done
	tool qemu-system-x86_64 -L "$cache/tools/usr/share/qemu" -L "$cache/tools/usr/share/seabios" \
		-machine q35 -accel tcg -cpu max -smp 2 -m 1536 -nodefaults -display none -no-reboot -serial stdio "${nics[@]}" \
		-kernel "$cache/kernel-$suite/vmlinuz" -initrd "$work/initrd" \
		-append "console=ttyS0 quiet panic=-1 mitigations=off rdinit=/guest/init -- ${*:2}" </dev/null 2>&1 |
		sed -u 's/\r//g' | tee "$log" | sed -un 's/^guest: //p' || true
	[[ $(grep -ac '^guest: ok' "$log") != $(($# - 1)) ]] || return 0
	grep -av '^guest: ' "$log" | tail -n 300 >&2
	die "a check failed on the kernel of $suite, or the guest took over $limit_seconds seconds"
}

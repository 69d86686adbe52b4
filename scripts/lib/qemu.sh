# shellcheck shell=sh
# Fetches and starts qemu for test-kernels and guest, which source this from the top of the project.
# The packages are unpacked into .tools/, never installed.
top=$PWD/.tools/kernels
host_arch=$(dpkg --print-architecture)

# use_lists ARCH points apt at private package lists for that architecture.
use_lists() {
	lists=$top/apt-$1
	export APT_CONFIG="$lists/conf"
	[ ! -e "$lists/ready" ] || return 0
	mkdir -p "$lists/lists/partial" "$lists/cache"
	cat >"$APT_CONFIG" <<-END
		Dir::State::Lists "$lists/lists"; Dir::Cache "$lists/cache";
		APT::Architecture "$1"; APT::Architectures { "$1"; }; APT::Sandbox::User "root";
	END
	apt-get update -qq
	touch "$lists/ready"
}

# unpack DIR PACKAGE...
unpack() {
	into=$1
	shift
	echo "${0##*/}: unpacking $* into .tools/" >&2
	rm -rf "$into.part" && mkdir -p "$into.part"
	(cd "$into.part" && apt-get download -qq "$@" && for deb in *.deb; do dpkg-deb -x "$deb" . && rm "$deb"; done)
	mv "$into.part" "$into"
}

# with_needs PACKAGE... lists the packages, and those that they need and this machine lacks.
with_needs() {
	{ printf '%s\n' "$@" && apt-get install -s --no-install-recommends "$@" | awk '$1 == "Inst" { print $2 }'; } | sort -u
}

# kernel_of PACKAGE names the kernel for which a package such as linux-image-amd64 stands.
kernel_of() { apt-cache depends "$1" | awk '$1 == "Depends:" { print $2; exit }'; }

# get_qemu ARCH fetches the emulator, and sets $console to the name of its serial port.
# shellcheck disable=SC2034 # for the caller
get_qemu() {
	case $1 in
	amd64) package=qemu-system-x86 qemu="qemu-system-x86_64 -cpu max" console=ttyS0 ;;
	arm64) package=qemu-system-arm qemu="qemu-system-aarch64 -M virt -cpu cortex-a72" console=ttyAMA0 ;;
	*) echo "${0##*/}: no such architecture: $1" >&2 && exit 2 ;;
	esac
	qemu_root=$top/$package
	[ ! -d "$qemu_root" ] || return 0
	use_lists "$host_arch"
	# shellcheck disable=SC2046 # the list is split into words
	unpack "$qemu_root" $(with_needs "$package")
}

# run_qemu SECONDS OPTION... runs that emulator with no network, and no device but those of the options.
run_qemu() {
	seconds=$1 libs=$(uname -m)-linux-gnu
	shift
	# shellcheck disable=SC2086 # the command is split into words
	LD_LIBRARY_PATH=$qemu_root/usr/lib/$libs:$qemu_root/lib/$libs timeout --foreground -k 10 "$seconds" "$qemu_root"/usr/bin/$qemu \
		-L "$qemu_root/usr/share/qemu" -L "$qemu_root/usr/share/seabios" -nodefaults -nic none -display none -no-reboot "$@" </dev/null
}

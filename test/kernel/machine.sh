# shellcheck shell=bash
#
# An emulated machine with Debian's kernel, for tests that need control groups,
# sysctls and an OOM killer of their own.  Source this after scripts/lib.sh.
#
# The machine has no network and shares no files with this one.  Its only disk is
# made anew for each boot, from a tree that holds busybox, Perl, these tests and what
# they run.  The kernel for clouds has its drivers for NVMe and ext4 built in, so it
# needs no initrd and no modules.

# Set by scripts/lib.sh.
declare work work_root private_config

# Unpacks the kernel without installing it, once for each version, and sets $kernel.
fetch_kernel() {
	local package scratch
	package=$(kernel_package)
	kernel=$work_root/vmlinuz-${package#linux-image-}
	[[ ! -f $kernel ]] || return 0
	apt_update
	package=$(kernel_package)
	[[ -n $package ]] || die "apt knows no package linux-image-cloud-amd64; this test needs Debian on x86-64"
	kernel=$work_root/vmlinuz-${package#linux-image-}
	scratch=$work/run/kernel
	mkdir "$scratch"
	(cd "$scratch" && quietly apt-get download "$package")
	dpkg-deb --fsys-tarfile "$scratch"/*.deb | tar -x -C "$scratch" ./boot
	mv "$scratch"/boot/vmlinuz-* "$kernel"
	rm -r "$scratch"
}

kernel_package() {
	{ apt-cache depends linux-image-cloud-amd64 2>/dev/null || true; } | sed -n 's/.*Depends: \(linux-image-.*\)/\1/p'
}

# build_tree PROGRAM...: makes the tree $work/run/root, with these programs and their
# libraries.  Call it from the top of the source, after "open_work".
build_tree() {
	local root=$work/run/root libraries perl_folders
	need_packages qemu-system-x86 busybox-static e2fsprogs perl
	fetch_kernel

	mapfile -t libraries < <(ldd /usr/bin/perl "$@" | grep -Eo '/\S+ \(0x' | cut -d ' ' -f 1 | sort -u)
	mapfile -t perl_folders < <(/usr/bin/perl -MConfig -le 'print for @Config{qw(privlib archlib)}')
	mkdir -p "$root"/{bin,dev,logs,proc,sys,tmpfs}
	rsync -rLR --chmod=a+rX /usr/bin/perl "$@" "${libraries[@]}" "${perl_folders[@]}" "$root/"
	rsync -rER test/kernel test/lib deploy/aset_alt.conf "$root/"
	cp /bin/busybox "$root/bin/"
}

# Makes the tree, with the private server and a loaded cluster.  Call it after "prepare".
build_machine() {
	local root=$work/run/root modules
	is_packaged || die "the emulated machine runs only a packaged server"
	modules=$("$private_config" --pkglibdir)
	build_tree "$(command -v postgres)" "$modules"/{aset_alt,aset_alt_client,pg_prewarm,plpgsql}.so
	rsync -rLR --chmod=a+rX "$("$private_config" --sharedir)/timezonesets" "$root/"
	ln -s "$(command -v postgres)" "$root/bin/postgres"

	# This machine is some twenty times faster at loading the cluster.
	start_cluster data "shared_preload_libraries = 'aset_alt'" 'wal_level = minimal' 'max_wal_senders = 0'
	quietly psql -X -v ON_ERROR_STOP=1 -f test/kernel/setup.sql
	stop_clusters fast
	mv "$work/run/data" "$root/"
}

# boot NAME GROUPS MEGABYTES SECONDS SCRIPT [ARGUMENT...]: run a Perl script of
# test/kernel as the machine's root, and print its output.  GROUPS is v2, v1 or none.
# The kernel's messages and the servers' logs end up in $work/run/NAME/.
boot() {
	local out=$work/run/$1 groups=$2 megabytes=$3 seconds=$4 disk=$work/run/disk status=0
	shift 4
	mkdir "$out"
	rm -f "$disk"
	PATH=$PATH:/usr/sbin quietly mke2fs -q -t ext4 -O ^has_journal -N 100000 -d "$work/run/root" "$disk" 16G

	# Always emulated, so that the timing is alike wherever this runs.
	timeout --foreground "$seconds" qemu-system-x86_64 -nodefaults -no-reboot -display none \
		-accel tcg -cpu Nehalem -smp 2 -m "$megabytes" -kernel "$kernel" \
		-append "root=/dev/nvme0n1 rw rootwait rootflags=noinit_itable console=ttyS0 loglevel=4 panic=-1 mitigations=off
			init_on_alloc=0 no_timer_check tsc=reliable init=/test/kernel/init -- $groups $*" \
		-drive "file=$disk,format=raw,if=none,id=disk,cache=unsafe" -device nvme,drive=disk,serial=disk \
		-serial "file:$out/console" -serial stdio </dev/null 9>&- | sed -u 's/\r$//' || status=$?
	PATH=$PATH:/usr/sbin debugfs -c -R "rdump /logs $out" "$disk" &>/dev/null || true
	rm "$disk"
	return "$status"
}

# count_verdicts FILE NAME: adds up the "ok" and "not ok" lines of a test's output.  A
# test that has not printed "done" is one more failure.
count_verdicts() {
	grep -qx 'done' "$1" || echo "not ok - $2: it stopped early, or ran out of time" | tee -a "$1"
	passed=$((passed + $(grep -c '^ok ' "$1" || true)))
	failed=$((failed + $(grep -c '^not ok ' "$1" || true)))
}

# run_machine NAME ...: boot a machine and count its verdicts.
run_machine() {
	local output=$work/run/$1.out
	boot "$@" | tee "$output" | sed -u '/^done$/d' || true
	count_verdicts "$output" "$1"
	grep -qx 'done' "$output" || tail -n 20 "$work/run/$1/console" | sed 's/^/#   /'
}

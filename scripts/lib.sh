# shellcheck shell=bash
#
# What the scripts of this project share: packages, a private server with the
# extension installed in it, and throw-away clusters.
#
# Nothing is built in the checkout or installed into the machine's server.
# Each combination of purpose, checkout, server and COPT has a folder, $work:
#
#   src/   a copy of the checkout, built in place and kept for the next run
#   pg/    a copy of the server's tree; PostgreSQL finds its files relative to
#          its executable, so this copy sees only what is installed into it
#   run/   clusters, logs and results of the latest run
#
# PostgreSQL refuses to run as root, so root runs the servers as "nobody", who
# can read all of $work and write only run/.

set -euo pipefail
umask 022

top=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
work_root=/var/tmp/aset_alt-$EUID
# shellcheck disable=SC2034 # for the scripts that source this one
preload="shared_preload_libraries = 'aset_alt'"

die() {
	echo "${0##*/}: $*" >&2
	exit 1
}

# Print the comment at the top of the running script, and exit.
usage() {
	sed -n '3,/^$/s/^# \?//p' "$0"
	exit
}

passed=0 failed=0 skipped=0

# Print the counts of tests; succeed if there were some and none failed.
finish() {
	local summary="$passed passed, $failed failed"
	((skipped == 0)) || summary+=", $skipped skipped"
	echo "$summary"
	((failed == 0 && passed + skipped > 0))
}

# table_rows NAME: the rows of .ci/slow or .ci/skips, as "SERVERS TEST".
table_rows() {
	sed -E '/^[[:space:]]*(#|$)/d; s/[[:space:]]+/ /' "$top/.ci/$1"
}

as_root() {
	if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Descriptor 9 holds the lock on $work, which no server may inherit.
as_server_user() {
	if ((EUID == 0)); then
		HOME=$work/run USER=nobody LOGNAME=nobody \
			setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups "$@" 9>&-
	else
		"$@" 9>&-
	fi
}

# quietly COMMAND...: show the command's output only if it fails.
quietly() {
	local output
	output=$("$@" 2>&1) || {
		echo "$output" >&2
		die "failed: $*"
	}
}

# apt-get gives up when another is running, so runs of ours take turns.
apt_get() {
	quietly as_root flock /var/lib/apt \
		env DEBIAN_FRONTEND=noninteractive apt-get -y -o DPkg::Lock::Timeout=600 "$@"
}

# One unreachable source in the list need not stop the installation.
apt_update() {
	(apt_get update) || true
}

# need_packages NAME...: install those that are missing.  Where there is no
# dpkg, the user provides their equivalents.
need_packages() {
	local name missing=()
	command -v dpkg-query >/dev/null || return 0
	for name; do
		[[ $(dpkg-query -W -f '${db:Status-Status}' "$name" 2>/dev/null) == installed* ]] ||
			missing+=("$name")
	done
	((${#missing[@]})) || return 0
	echo "Installing ${missing[*]}" >&2
	apt_update
	apt_get install --no-install-recommends "${missing[@]}"
}

need_micromamba() {
	command -v micromamba >/dev/null || die "packages from conda-forge need micromamba; install it"
}

# The version of the source in the current folder.
extension_version() {
	sed -n "s/^default_version = '\(.*\)'/\1/p" extension.control
}

# keep_package FILE: copy it to the folder PACKAGES_OUT, if that is set.
keep_package() {
	[[ -z ${PACKAGES_OUT:-} ]] || install -D -m 644 -t "$PACKAGES_OUT" "$1"
}

# The version that the distribution's package "postgresql" brings.
default_major() {
	LC_ALL=C apt-cache depends postgresql | sed -n 's/.*Depends: postgresql-\([0-9]*\)$/\1/p'
}

# The newest packaged server that is installed, else the distribution's own.
packaged_major() {
	local found
	found=$({ compgen -G '/usr/lib/postgresql/*/bin/postgres' || true; } | cut -d/ -f5 | sort -n | tail -n 1)
	if [[ -z $found ]] && command -v apt-cache >/dev/null; then
		apt_update
		found=$(default_major)
	fi
	[[ -n $found ]] || die "found no PostgreSQL; install it and set PG_CONFIG"
	echo "$found"
}

is_packaged() {
	[[ $PG_CONFIG == /usr/lib/postgresql/* ]]
}

# Choose PG_CONFIG and $major, and install what a build against them needs.
find_server() {
	local bindir
	if [[ -n ${PG_CONFIG:-} ]]; then
		bindir=$("$PG_CONFIG" --bindir) || die "cannot run PG_CONFIG=$PG_CONFIG"
	else
		# Debian's pg_config answers even if only the client library is there.
		bindir=$(pg_config --bindir 2>/dev/null) || true
		[[ -n $bindir && -x $bindir/postgres ]] || bindir=/usr/lib/postgresql/$(packaged_major)/bin
	fi
	PG_CONFIG=$bindir/pg_config
	if is_packaged; then
		major=$(cut -d/ -f5 <<<"$bindir")
	else
		major=$("$PG_CONFIG" --version | sed 's/^PostgreSQL \([0-9]*\).*/\1/')
	fi
	((major >= 15)) || die "PostgreSQL $major is too old; set PG_CONFIG to that of 15 or later"
	need_packages gcc libc6-dev make rsync
	if is_packaged; then
		need_packages "postgresql-$major" "postgresql-server-dev-$major"
	fi
}

make_work_root() {
	mkdir -p "$work_root"
	[[ -O $work_root && ! -L $work_root ]] || die "$work_root belongs to someone else"
}

# open_work PURPOSE: choose and lock $work, empty its run folder, and drop
# the variables that could point libpq at another cluster.
open_work() {
	local key name
	for name in $(compgen -e PG); do
		[[ $name == PG_* ]] || unset "$name"
	done
	export LC_ALL=C TMPDIR=/tmp
	key=$({ echo "$top ${COPT:-}" && "$PG_CONFIG"; } | md5sum)
	work=$work_root/$1-$major-${key:0:8}
	make_work_root
	mkdir -p "$work"
	exec 9>"$work/lock"
	flock -n 9 || {
		echo "Waiting for another run in $work" >&2
		flock 9
	}
	stop_clusters immediate
	trap 'stop_clusters immediate' EXIT
	rm -rf "$work/run"
	mkdir "$work/run"
	((EUID != 0)) || chown nobody: "$work/run"
}

# The server's own folders, which it finds again relative to its executable.
copy_server_folders() {
	local dirs
	mapfile -t dirs < <("$PG_CONFIG" --bindir --pkglibdir --sharedir --pkgincludedir)
	rsync -rltER --copy-unsafe-links --chmod=a+rX --exclude='aset_alt*' --exclude=/usr/share/postgresql/*/man \
		"${dirs[@]}" "$work/pg/"
	private_config=$work/pg$PG_CONFIG
	# The modules of a server that was moved after its build would find the
	# system's libpq, which may be older than theirs.
	is_packaged || export "LD_LIBRARY_PATH=$("$PG_CONFIG" --libdir)${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
}

# conda writes an environment's path into its programs, so a plain copy would
# use the original's files.  A clone has hard links: replace them, never edit.
# It is kept for as long as the original has the same packages.
clone_conda_environment() {
	private_config=$work/pg/bin/pg_config
	[[ ! -f $work/pg/cloned || $(<"$work/pg/cloned") != "$(ls "$1/conda-meta")" ]] || return 0
	need_micromamba
	rm -rf "$work/pg"
	quietly micromamba create -y -p "$work/pg" --override-channels -c conda-forge --clone "$1"
	ls "$1/conda-meta" >"$work/pg/cloned"
}

# Copy the server, less any aset_alt installed in it, and switch to the copy.
copy_server() {
	local prefix=${PG_CONFIG%/bin/pg_config}
	if [[ -d $prefix/conda-meta ]]; then clone_conda_environment "$prefix"; else copy_server_folders; fi
	[[ $("$private_config" --pkglibdir) == "$work"/* && $("$private_config" --sharedir) == "$work"/* ]] ||
		die "the server of $PG_CONFIG cannot be relocated"
	PATH=${private_config%/*}:$PATH
}

# Files are compared by content and get the time of the copy, so that make
# rebuilds what differs, whichever way the checkout moved.
copy_source() {
	local changes
	changes=$(rsync -rlEci --delete --chmod=a+rX --exclude=.git --exclude-from="$top/.gitignore" \
		"$top/" "$work/src/")
	# make does not notice that a source file has gone.
	if [[ $changes == *'*deleting'* ]]; then
		install_from . clean
	fi
}

# install_from FOLDER [TARGET]: FOLDER is a PGXS project, relative to the checkout.
install_from() {
	MAKEFLAGS='' make -s -j"$(nproc)" -C "$work/src/$1" PG_CONFIG="$private_config" with_llvm=no "${2:-install}" >&2 ||
		die "could not build $top/$1"
}

# prepare PURPOSE: all of the above.  Leaves the shell in $work/src, with the
# private server first in PATH.
prepare() {
	find_server
	open_work "$1"
	copy_server
	copy_source
	install_from .
	cd "$work/src"
}

# start_cluster NAME [SETTING...]: start the cluster run/NAME, made if it is not
# there, and point libpq at it.  Its only socket is in its data folder, which
# other users cannot enter.  SERVER_WRAPPER is a command, such as valgrind, to
# run the server under.
start_cluster() {
	local data=$work/run/$1 program
	shift
	program=$(command -v postgres)
	[[ -d $data ]] || quietly as_server_user initdb --no-sync --no-locale -E UTF8 -A trust -U postgres "$data"
	printf '%s\n' "listen_addresses = ''" "unix_socket_directories = '$data'" "port = 5432" "fsync = off" "$@" |
		as_server_user tee -a "$data/postgresql.conf" >/dev/null
	if [[ -n ${SERVER_WRAPPER:-} ]]; then
		printf '#!/bin/sh\nexec %s %s "$@"\n' "$SERVER_WRAPPER" "$program" >"$data.wrapped"
		program=$data.wrapped
		chmod +x "$program"
	fi
	as_server_user pg_ctl -s -w -t 300 -p "$program" -D "$data" -l "$data.log" start </dev/null || {
		cat "$data.log" >&2
		die "the server did not start"
	}
	export PGHOST=$data PGPORT=5432 PGUSER=postgres PGDATABASE=postgres
}

# stop_clusters MODE: stop every cluster of this run, also those that an
# interrupted test left.
stop_clusters() {
	local pidfile
	[[ -d $work/run ]] || return 0
	while read -r pidfile; do
		as_server_user "${PG_CONFIG%/*}/pg_ctl" -s -m "$1" -D "${pidfile%/*}" stop 2>/dev/null || true
	done < <(find "$work/run" -maxdepth 4 -name postmaster.pid)
}

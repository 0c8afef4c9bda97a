# shellcheck shell=sh
#
# Usage: sh set-up.sh MAJOR ROOT
#
# Runs in the base image, and writes under ROOT the files that give a new cluster
# the README's set-up and the extension.  None of them acts on an existing cluster.

set -eu
major=$1 root=$2
here=$(dirname "$0")
ours=/usr/share/aset_alt

install -D -m 644 -t "$root$ours" "$here/../aset_alt.conf" "$here/before-init.sql"
install -m 755 "$here/after-init.sh" "$root$ours"

# In the official image the sample is a link.
sample=$(realpath "/usr/share/postgresql/$major/postgresql.conf.sample")
install -D -m 644 "$sample" "$root$sample"
cat "$here/../aset_alt.conf" >>"$root$sample"

# No name in the folder of init scripts is sure to come first or last, and a mount
# hides them all.  So our two files go into the entrypoint's own list, on either side
# of the user's.  CloudNativePG's images have no entrypoint.
for script in /usr/local/bin/docker-entrypoint.sh /usr/local/bin/docker-ensure-initdb.sh; do
	[ -f "$script" ] || continue
	install -D -m 755 "$script" "$root$script"
	sed -i "s| /docker-entrypoint-initdb\.d/\*| $ours/before-init.sql& $ours/after-init.sh|" "$root$script"
	grep -q "$ours" "$root$script" || echo "warning: $script does not list /docker-entrypoint-initdb.d/*" >&2
done

# This is for an entrypoint of the user's own that reads the folder.
install -d "$root/docker-entrypoint-initdb.d"
ln -s "$ours/before-init.sql" "$root/docker-entrypoint-initdb.d/000_aset_alt.sql"

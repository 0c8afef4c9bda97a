# shellcheck shell=bash
#
# What the scripts of CI share.

# shellcheck source=scripts/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../scripts/lib.sh"

# shellcheck disable=SC2034 # for the scripts that source this one
ci_servers=(15 16 17 18 19)

# main_job NAME [COMMAND...]: the running cluster must spill a sort and stop a runaway.
# COMMAND, if given, runs the psql command line that is appended to it.
main_job() {
	local answers
	answers=$("${@:2}" psql -XAtq -v ON_ERROR_STOP=1 <"$top/.ci/main-job.sql" | tr -d '\n')
	[[ $answers == ttttt ]] || die "$1: .ci/main-job.sql gave \"$answers\""
}

# same_files NAME EXPECTED... <ACTUAL
same_files() {
	diff -u --label expected --label "$1" <(printf '%s\n' "${@:2}" | sort) <(sort) || die "$1 has the wrong files"
}

# check_extension_image FOLDER: it must have just these files.  Call it from the top of the source.
check_extension_image() {
	local scripts=(install/*.sql)
	find "$1" -type f -printf '%P\n' | same_files "the extension image" \
		lib/aset_alt.so licenses/aset_alt/LICENSE share/extension/aset_alt.control "${scripts[@]/#install/share/extension}"
}

# clone_into FOLDER: the last commit, by a git URL.  Under sudo the checkout belongs to another user.
clone_into() {
	rm -rf "$1"
	quietly git clone --upload-pack="git -c safe.directory='*' upload-pack" "file://$top" "$1"
}

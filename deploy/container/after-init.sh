#!/usr/bin/env bash
#
# Drops the event triggers of before-init.sql, after the user's init scripts.  It looks
# in every database, because a script may have renamed or copied the first one.
#
# The data is loaded by now, and the triggers do no harm if they stay.  So a failure,
# as after a script that changed the superuser's password, is only a warning.

set -uo pipefail

# The scripts may have given a database read-only transactions, another role, or event
# triggers of their own.
export PGOPTIONS='-c default_transaction_read_only=off -c role=none -c session_replication_role=replica'

# run_in DATABASE [OPTION...] <SQL
run_in() {
	PGHOST='' PGHOSTADDR='' PGDATABASE=$1 psql -XAtq -v ON_ERROR_STOP=1 --no-password --username "$POSTGRES_USER" "${@:2}" ||
		echo "$0: warning: the event triggers aset_alt_init_* may be left; they do no harm" >&2
}

run_in template1 --record-separator-zero <<<'SELECT datname FROM pg_catalog.pg_database WHERE datallowconn' |
	while IFS= read -r -d '' database; do
		run_in "$database" <<-'SQL'
			SELECT pg_catalog.to_regproc('aset_alt.init_membership') IS NOT NULL AS is_there \gset
			\if :is_there
			BEGIN;
			CALL aset_alt.init_membership('DROP');
			DROP EVENT TRIGGER aset_alt_init_make_way;
			DROP EVENT TRIGGER aset_alt_init_come_back;
			DROP ROUTINE aset_alt.init_make_way, aset_alt.init_come_back, aset_alt.init_membership;
			COMMIT;
			\endif
		SQL
	done

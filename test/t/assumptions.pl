# What src/server assumes of the server and cannot prove at load.  Each test
# fails if its assumption does, so a minor release cannot break one unnoticed.
use strict;
use warnings;

use AsetAlt;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', 'work_mem = 256MB');
my %name = slurp_file('src/server/contexts.c') =~ /^#define (\w+) "(.*)"$/mg;
my $s = session($node, 'CREATE TEMP TABLE scratch AS SELECT 1');

is($s->value("SELECT p.name, p.level FROM aset_alt.contexts c JOIN aset_alt.contexts p ON p.id = c.parent_id WHERE c.name = 'PortalContext'"),
	"$name{ALL_PORTALS}|2", 'all portals hang below one context of the known name');
is($s->value("SELECT count(*) FROM aset_alt.contexts WHERE name = '$name{TEMP_BUFFER_TABLE}'"),
	1, 'the table of temporary buffers has the known name');
is($s->value("BEGIN; SAVEPOINT s; SELECT count(*) FROM aset_alt.contexts WHERE name = '$name{SAVEPOINT_LEVEL}'; COMMIT"),
	1, "and so has a savepoint's context");

# A tuple store's array must not be refused inside the call.  With rows this
# small and this limit, its doubling from 2 to 4 MB is the first request past it.
$s->value(<<'SQL');
CREATE FUNCTION by_values() RETURNS SETOF int LANGUAGE plpgsql AS $$
BEGIN FOR i IN 1..300000 LOOP RETURN NEXT i; END LOOP; END $$;
CREATE TYPE number AS (n int);
CREATE FUNCTION by_tuple() RETURNS SETOF number LANGUAGE plpgsql AS $$
DECLARE r number := ROW(1); BEGIN FOR i IN 1..300000 LOOP RETURN NEXT r; END LOOP; END $$;
CREATE FUNCTION by_slot() RETURNS SETOF int LANGUAGE plpgsql AS $$
BEGIN RETURN QUERY SELECT generate_series(1, 300000); END $$;
CREATE FUNCTION by_count(total int) RETURNS SETOF int LANGUAGE plpgsql AS $$
BEGIN RETURN QUERY SELECT generate_series(1, total); END $$;
SQL
$s->value('SELECT count(*) FROM by_count(262000)');
my $limit_kb = $s->value('SELECT peak_bytes / 1024 + 1024 FROM aset_alt.last_statement()');
$s->value("SET aset_alt.statement_limit = $limit_kb");
for my $function (qw(by_values by_tuple by_slot))
{
	my $result = $s->simple("SELECT count(*) FROM $function()");

	is_refused($result, 'statement_limit', "a tuple store that is filled $function is stopped");
	unlike($result->{detail}, qr/asked for \d{4} kB more/, 'but not while its array grows');
}
like($s->simple("SELECT client_grow(100, 2 * $MB)")->{detail}, qr/asked for \d{4} kB more/, 'as any other request of that size is');

no_session_ended($node);
no_crash($node);
done_testing();

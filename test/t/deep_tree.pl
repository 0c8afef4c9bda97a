# Each open savepoint adds a level to the tree of contexts.  Nothing may depend on its depth.
use strict;
use warnings;

use AsetAlt;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', 'aset_alt.spill = on', 'aset_alt.count_all = on', 'work_mem = 1GB');
my $asker = session($node);
my $deep = session($node, 'BEGIN');
my $pid = $deep->pid;
my $depth = 0;

# The first tree fits another process's listing whole, and the second is too deep for 8 MB of stack.
for my $savepoints (10_000, 70_000)
{
	$deep->value('SAVEPOINT s;' x 1000) for 1 .. ($savepoints - $depth) / 1000;
	$depth = $savepoints;

	is($deep->value("SELECT max(level) > $depth, max(cardinality(path)), bool_and(level = cardinality(path)) FROM aset_alt.contexts"),
		't|2000|t', "$depth savepoints: contexts has every level");
	cmp_ok($deep->value('SELECT count(*) FROM aset_alt.tree()'), '>', $depth, 'so has tree()');
	is($asker->value("SELECT sum(greatest(summed_contexts, 1)) > $depth, sum(total_bytes) = max(subtree_bytes),"
			  . " bool_or(name = 'CacheMemoryContext') FROM aset_alt.contexts($pid, 60000)"),
		't|t|t', 'another session is told of them all, and of the other contexts too');
	like($asker->value("SELECT aset_alt.tree(pid => $pid)"), qr/^  TopTransactionContext .* \d+ MB/m, 'and can draw them');

	my $held = $deep->value('SELECT max(subtree_bytes) FROM aset_alt.contexts');
	for my $case ([ $deep, 'NULL' ], [ $asker, $pid ])
	{
		my ($s, $argument) = @$case;
		my $drawn = $s->value("SELECT sum(split_part(l, ' ', -1)::bigint) FROM string_to_table(aset_alt.folded($argument), E'\\n') l"
			  . " WHERE l NOT LIKE '%outside contexts%'");

		cmp_ok(abs($drawn - $held), '<', $held / 100, "the stacks of folded($argument) add up");
		like($s->value("SELECT aset_alt.flamegraph($argument)"), qr/\((deeper|other) contexts\).*<\/svg>$/s, 'the flame graph sums the lowest levels');
	}

	is($deep->value('SELECT aset_alt.trim() >= 0; SELECT count(*) FROM aset_alt.verify()'), "t\n0", 'trim() and verify() work');
	$deep->value("SET aset_alt.statement_limit = '8MB'");
	is($deep->value('SELECT count(*) FROM (SELECT md5(i::text) FROM generate_series(1, 200000) i ORDER BY 1 OFFSET 0) s'), 200000, 'a sort spills');
	is_refused($deep->simple('SELECT client_grow(100000, 1000)'), 'statement_limit', 'a runaway is stopped');
	$deep->value('ROLLBACK TO s; RESET aset_alt.statement_limit');
}
unlike(slurp_file($node->logfile), qr/Grand total/, 'no listing has gone to the log');

# A late signal of ours looks like this request, which a stock server before 17 does not survive.
$asker->value("SELECT pg_log_backend_memory_contexts($pid)");
eventually(sub { slurp_file($node->logfile) =~ /Grand total: (\d+)/ && $1 > $depth * 8000 }, "the server's own listing has the right total");
is($deep->value('COMMIT; SELECT 1'), 1, 'the session goes on');

# The statistics of a context are asked for whenever a listing visits it.
for my $logging (qw(warning panic))
{
	my $s = session($node, "SET log_min_messages = $logging", 'SELECT client_count_visits()', "SET aset_alt.statement_limit = '8MB'");

	is_refused($s->simple('SELECT client_grow(128, 65536)'), 'statement_limit', "log_min_messages = $logging: an interrupt ends a statement");
	$s->value('SELECT count(*) FROM (SELECT md5(i::text) FROM generate_series(1, 200000) i ORDER BY 1 OFFSET 0) s');
	is($s->value('SELECT client_count_visits()'), 0, 'no interrupt of ours lists the tree');
	$s->value('SELECT count(*) FROM pg_backend_memory_contexts');
	is($s->value('SELECT client_count_visits()'), 1, 'though a listing would be noticed');
}

no_crash($node);
done_testing();

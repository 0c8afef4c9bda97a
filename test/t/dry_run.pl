# With aset_alt.enforce off no limit changes anything, and what would have been
# refused is logged and counted.  The same server with it on is the oracle.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Turns;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', 'aset_alt.enforce = off', 'aset_alt.spill = on', 'aset_alt.count_all = on', 'work_mem = 1GB', 'maintenance_work_mem = 1GB',
	"aset_alt.group_limits = 'small=24MB'", 'compute_query_id = on', 'log_temp_files = 0', 'max_parallel_workers_per_gather = 0');
my $admin = set_up_turns($node);

$admin->value(<<'SQL');
CREATE TABLE t WITH (parallel_workers = 2) AS SELECT i, i % 5000 AS k, repeat('x', 400) || i AS v FROM generate_series(1, 80000) i;
ANALYZE t;
ALTER FUNCTION take PARALLEL SAFE;
CREATE FUNCTION greedy(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.take(40)';
SQL

sub counted { return $admin->value('SELECT would_refuse FROM aset_alt.cluster'); }

# Returns the lines that the code has caused.  A statement is logged just after its answer.
sub logged
{
	my ($code) = @_;
	my $offset = -s $node->logfile;

	$_->value('') for $code->();
	my @lines = slurp_file($node->logfile, $offset) =~ /LOG:  (.* would have refused .*)/g;
	return @lines;
}

my $parallel = 'SET LOCAL max_parallel_workers_per_gather = 2; SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0;';
my %statements = (
	'a small statement' => 'SELECT take(6)',
	'a runaway' => 'SELECT take(40)',
	'one value' => "SELECT length(repeat('x', 1024 * 1024 + 0 * i) || repeat(repeat('y', 1024), 30 * 1024 + i)) FROM t WHERE i = 1",
	'a library' => 'SELECT client_hoard(40)',
	'a sort' => 'SELECT count(v) FROM (SELECT v FROM t ORDER BY k OFFSET 0) s',
	'a hash join' => 'SELECT count(a.v || b.v) FROM t a JOIN t b USING (i)',
	'a hash aggregate' => 'SELECT count(*) FROM (SELECT v FROM t GROUP BY v) s',
	'many groups that gather' => 'SELECT count(a) FROM (SELECT array_agg(v) a FROM t GROUP BY k) s',
	'one that does' => 'SELECT cardinality(array_agg(v)) FROM t',
	'a store' => 'WITH c AS MATERIALIZED (SELECT * FROM t) SELECT count(*) FROM c',
	'an index build' => 'CREATE INDEX x ON t (v); DROP INDEX x',
	'a runaway in an index' => 'CREATE INDEX x ON t (greedy(i)) WHERE i = 1; DROP INDEX x',
	'a parallel hash join' => "$parallel SELECT count(a.v || b.v) FROM t a JOIN t b USING (i)",
	'a parallel worker' => "$parallel SET LOCAL parallel_leader_participation = off; SELECT sum(take(40)) FROM t WHERE i = 1");
my %limits = (statement_limit => "SET aset_alt.statement_limit = '24MB'", backend_limit => "SET aset_alt.backend_limit = '24MB'",
	group_limits => 'SET aset_alt.group_name = small');
for my $case ([ statement_limit => 'on' ], [ statement_limit => 'off' ], [ backend_limit => 'on' ], [ group_limits => 'on' ], [ group_limits => 'off' ])
{
	my ($limit, $spill) = @$case;
	my $s = session($node, $limits{$limit}, "SET aset_alt.spill = $spill", 'SET client_min_messages = log', 'SET log_temp_files = -1');
	my (@enforced, @dry, @harm);

	# A shared table counts for whichever backend happens to make its segments.
	my @names = grep { $limit ne 'backend_limit' || $_ ne 'a parallel hash join' } sort keys %statements;

	for my $name (@names)
	{
		my ($before, $result) = (counted());
		my @lines = logged(sub { $result = $s->simple($statements{$name}); $s });

		push @dry, map { /^aset_alt\.$limit \(24MB\).* peak memory: \d\d+ MB  statement: \Q$statements{$name}\E$/ ? $name : $_ } @lines;
		push @harm, "$name: $result->{message} @{ $result->{notices} }" if $result->{sqlstate} || @{ $result->{notices} } || counted() != $before + @lines;
	}
	$s->value('SET aset_alt.enforce = on');
	@enforced = grep { $s->simple($statements{$_})->{sqlstate} eq '53200' } @names;
	is(join(', ', @harm), '', "$limit, spill $spill: a dry run fails nothing, and counts what it logs");
	is(join(', ', @dry), join(', ', @enforced), 'which is, once each, what the limit refuses');
	cmp_ok(scalar @enforced, '>=', 5, 'and that is much');
	undef $s;
	wait_until_alone($admin);
}

# What many small statements gather.
my $long = 'x' x 100000;
my %series = (
	'savepoints' => [ 'BEGIN', ('SAVEPOINT s; SELECT client_leak(0, 1)') x 4000 ],
	'a leak' => [ ('SELECT client_hoard(2, keep => true)') x 15 ],
	'texts of prepared statements' => [ map { "PREPARE p$_ AS SELECT '$long'::text" } 1 .. 150 ],
	'held cursors' => [ map { "DECLARE c$_ CURSOR WITH HOLD FOR SELECT * FROM t WHERE i < 10000" } 1 .. 8 ],
	'an open cursor' => [ 'BEGIN', 'DECLARE c CURSOR FOR SELECT max(i) FROM t GROUP BY v', 'FETCH c', 'SELECT take(3)' ],
	'a runaway after one' => [ 'DECLARE c CURSOR WITH HOLD FOR SELECT * FROM t', 'SELECT take(40)' ],
	'temporary buffers' => [ "SET temp_buffers = '100MB'", 'CREATE TEMP TABLE copy AS SELECT * FROM t' ]);
for my $limit (sort keys %limits)
{
	my (@enforced, @dry);

	for my $name (sort keys %series)
	{
		push @dry, $name if logged(sub { session($node, $limits{$limit}, @{ $series{$name} }) });
		wait_until_alone($admin);
		push @enforced, $name unless eval { session($node, $limits{$limit}, 'SET aset_alt.enforce = on', @{ $series{$name} }) };
		wait_until_alone($admin);
	}
	is("@dry", "@enforced", "$limit: a series is logged if it would be refused: @enforced");
}

my $idle = session($node, $limits{group_limits}, 'DECLARE c CURSOR WITH HOLD FOR SELECT * FROM t', '');
is(join('', logged(sub { session($node, $limits{group_limits}, 'SELECT take(6)') })), '', "an idle session's held cursor would have made room");
undef $idle;

my $before = counted();
my $doomed = first_in_line(40, undef, $limits{statement_limit});
$admin->value('SELECT pg_terminate_backend(' . $doomed->pid . ', 60000)');
release();
is(counted(), $before + 1, 'a statement whose session is killed counts too');
is($admin->value('SELECT sum(would_refuse) FROM aset_alt.statements'), counted(), 'statements has the same count');
cmp_ok($admin->value('SELECT would_refuse FROM aset_alt.groups'), '>=', 10, 'and a group its part');

set_cluster_limit($admin, 30);
my $events = 'SELECT early_spills, waits, refusals, releases, sheds FROM aset_alt.cluster';
my ($events_before, $offset) = ($admin->value($events), -s $node->logfile);
my $plans = join ';', map { "EXPLAIN $_" } @statements{ 'a sort', 'a hash join', 'many groups that gather' }, 'SELECT i NOT IN (SELECT length(v) FROM t GROUP BY v) FROM t';
my @tight = ("SET aset_alt.statement_limit = '2MB'", "SET aset_alt.backend_limit = '4MB'", "SET aset_alt.trim_above = '1MB'",
	'SET max_parallel_maintenance_workers = 0');
my $s = session($node, @tight, 'DECLARE c CURSOR WITH HOLD FOR SELECT * FROM t');
my $plain = $s->value($plans);
$s->value($_) for values %statements;
is($admin->value($events) . ' ' . temporary_bytes($node, $offset), "$events_before 0", 'nothing has spilled, waited, shed or failed');
like($s->value('SELECT limits_not_in_force FROM aset_alt.status()'), qr/statement_limit.*cluster_limit.*group_limits/, 'status() says that no limit is in force');
is(join('', logged(sub { $s->value('SELECT 1'); $s })), '', 'a small query of a session that is far too large would have run');
undef $s;
wait_until_alone($admin);
isnt(session($node, 'SET aset_alt.enforce = on', "SET aset_alt.statement_limit = '8MB'")->value($plans), $plain, 'a limit changes these plans');
set_cluster_limit($admin, 0);
is(session($node, 'SET aset_alt.spill = off')->value($plans), $plain, 'but not in a dry run');

set_cluster_limit($admin, 100);
for my $case ([ 'off', 'normal', 'take\(70' ], [ 'off', 'low', 'take\(50' ], [ 'on', 'normal', '^$' ], [ 'on', 'high', 'take\(70' ])
{
	my ($spill, $priority, $expected) = @$case;
	my @lines = logged(sub {
		my $first = first_in_line(70, undef, "SET aset_alt.spill = $spill");
		my $second = session($node, "SET aset_alt.spill = $spill", "SET aset_alt.priority = $priority", 'SELECT take(50)');

		release();
		is(outcome($first) . ' ' . about($second, 'wait_ms'), '70 0', "spill $spill: two statements pass cluster_limit together");
		($first, $second);
	});
	ok(@lines <= 1 && "@lines" =~ $expected, "only what would have been ended is logged, with the second's priority $priority") or diag "@lines";
}

my $advice = "SELECT severity, sql FROM aset_alt.advise() WHERE reason ~ 'not in force'";
is($admin->value($advice) . ' ' . $admin->value('SELECT enforced FROM aset_alt.cluster'), "warning|ALTER SYSTEM SET aset_alt.enforce = 'on' f", 'advise() and the view tell of it');
reconfigure('aset_alt.enforce', 'on');
is($admin->value($advice) . $admin->value('SELECT enforced FROM aset_alt.cluster'), 't', 'until it is switched on');

is(outcome(started('SELECT take(120)', 'SET aset_alt.enforce = off')), 120, 'one session can have a dry run of its own');
wait_until_alone($admin);
my $first = first_in_line(70);
my @waiters = map { started("SELECT take(50, $_)") } 100, 25 * 1024;
waits($_, 'others wait') for @waiters;
reconfigure('aset_alt.enforce', 'off');
is(join(' ', map { outcome($_) } @waiters), '50 50', 'a reload that begins a dry run lets them go on');
release();
is(outcome($first), 70, 'and no one has paid');

no_crash($node);
done_testing();

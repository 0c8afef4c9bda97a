# Generated statements under small limits keep the promises of aset_alt.spill.
#
# Each case runs three times, always in a new session: on the stock allocator at the
# default work_mem, with spill off at a large work_mem, and with spill on.  The first
# two runs tell which promises the third must keep.
#
#   Finishes    If the first run peaks within half of the room, the third is not
#               refused, and writes little more to temporary files.
#   No slower   If the second run peaks within half of the room, the third is not
#               refused, writes nothing unless the second does, and reads not many more rows.
#   Any case    The third run gives the first one's answer, or is refused.
#
# The room is the limit less what is held already, a neighbour's memory included.
# Bytes and rows stand in for time, which a test cannot judge.
#
# Two things cannot be made to spill once they have begun, and so start with less:
# groups that gather rows, and a sort under the stock allocator.  They may write their
# input once for nothing.  So may a held cursor, which gives way to a neighbour as a cache
# does.  That costs little time.
#
# Where an estimate is too high, the planner cannot tell a case that fits from one that
# would be refused or spill again and again.  So it plans within the limit, and such a case
# is compared with a run with spill off whose planner sees as little.
#
# One case in a hundred may need either excuse.
#
# SHARING_SEED and SHARING_STATEMENTS choose other cases, and more.  SHARING_ONLY
# takes the numbers of the cases to run, with commas, and prints their scripts.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Generator;
use AsetAlt::Spill;
use List::Util qw(max min);
use Test::More;

# How many times the bytes or rows of another run count as "little more".
my $TOLERANCE = 1.5;

# The same for the bytes of a case that fits, and spills only for its own work_mem.
my $NO_SLOWER = 1.2;

# What any run may add to that, in bytes for each process and in rows.
my $SLACK_BYTES = $MB;
my $SLACK_ROWS = 1000;

# The most that writing such an input adds: all of narrow, with the values of wide.
my $INPUT_BYTES = 13 * $MB;

# The least room that is fitted to a peak, and the largest peak with spill off that is measured.
my $LEAST_ROOM_MB = 8;
my $LARGEST_PEAK_MB = 32;

# About how many megabytes each limit counts before a statement starts.
my %BASE_MB = (statement_limit => 0, backend_limit => 2, cluster_limit => 8);

my @ON_STOCK = ('SET aset_alt.spill = off', 'SET aset_alt.allocator = stock', "SET work_mem = '4MB'");

my $seed = $ENV{SHARING_SEED} // 1;
my @numbers = $ENV{SHARING_ONLY} ? split /,/, $ENV{SHARING_ONLY} : 1 .. $ENV{SHARING_STATEMENTS} // 32;

# These are rare kinds, as seed and number: an aggregate whose first row is wider than
# expected, a store that is made just after a parallel plan and a neighbour have ended,
# groups that gather far less than expected, and a rescanned hash after a sort in a function,
# also in a parallel plan that a function runs row by row, and so without workers.
# Those groups are known to write their input, which is not counted against them.
my @rare = ([ 1, 568 ], [ 2, 723 ], [ 9, 1075, 'writes input' ], [ 10, 70, 'writes input' ], [ 13, 1018 ], [ 16, 1057 ]);
my @cases = ((map { [ $seed, $_ ] } @numbers), $ENV{SHARING_ONLY} ? () : @rare);

# A neighbour leaves only at a gate, so a statement that waits for its memory would wait in vain.
my @settings = ('aset_alt.max_wait = 200ms', 'aset_alt.count_all = on', 'log_temp_files = 0');
my $node = start_spill_node(@settings, 'restart_after_crash = on', 'statement_timeout = 60s');
$node->safe_psql('postgres', $TABLES);

# Sets a case's "limit_mb" and "neighbour_mb".  A promise is hardest to keep where it
# just applies, so most cases get little more room than twice the peak of a run.
# Others get less than the peak, so that they must spill.  A huge peak is left alone,
# since the neighbour would have to match it.
sub choose_sizes
{
	my ($case, $runs) = @_;
	my $fitted = $runs->{ $case->{fit_to} // '' };
	my $megabytes = $fitted && !$fitted->{sqlstate} && $fitted->{peak} < 4 * $LARGEST_PEAK_MB * $MB ? max($LEAST_ROOM_MB, 2 + int($case->{peaks} * $fitted->{peak} / $MB)) : $case->{room_mb};

	$megabytes /= 1 - $case->{neighbour_share} unless $case->{runs_alone};
	$case->{neighbour_mb} = int($megabytes * $case->{neighbour_share});
	$case->{limit_mb} = int($megabytes) + $BASE_MB{ $case->{limit} };
	return;
}

# A backend has given up its memory and reported its statistics once both views have lost it.
sub wait_until_gone
{
	my ($admin, @stay) = @_;
	my $pids = join ', ', map { $_->pid } $admin, @stay;

	wait_until(sub {
		!$admin->value("SELECT count(*) FROM aset_alt.backends FULL JOIN pg_stat_activity USING (pid)"
			  . " WHERE coalesce(backend_type = 'client backend', true) AND pid NOT IN ($pids)");
	}, 'the other sessions have gone');
	return;
}

# The rows that all scans of the tables and their indexes have returned.
sub rows_read
{
	my ($admin) = @_;
	return $admin->value("SELECT sum(pg_stat_get_tuples_returned(oid)) FROM pg_class WHERE relnamespace = 'public'::regnamespace");
}

sub neighbour_sql
{
	my ($case) = @_;
	return "DO \$\$ DECLARE x text[]; BEGIN FOR i IN 1..$case->{neighbour_mb} * 16 LOOP x[i] := repeat('x', 65000 + i % 2); END LOOP;"
	  . ' PERFORM ' . gate('holds') . '; END $$';
}

# How many more bytes the case's limit allows at this moment.
sub room
{
	my ($admin, $s, $case) = @_;
	my %held = (
		statement_limit => '0',
		backend_limit => 'current_bytes FROM aset_alt.backends WHERE pid = ' . $s->pid,
		cluster_limit => 'current_bytes FROM aset_alt.cluster');

	return $case->{limit_mb} * $MB - $admin->value("SELECT $held{ $case->{limit} }");
}

# Returns code that lets a session through the case's gates, until its statement has
# answered.  The neighbour comes and goes meanwhile, and the run's room follows.
sub gatekeeper
{
	my ($admin, $s, $case, $run) = @_;
	my @gates = @{ $case->{gates} };
	my %event = (
		comes => sub {
			$run->{neighbour} = session($node, 'SET aset_alt.spill = on');
			$run->{neighbour}->send_simple(neighbour_sql($case));
			wait_until_blocked($admin, $run->{neighbour});
			$run->{room} = room($admin, $s, $case) unless $case->{runs_alone};
		},
		goes => sub {
			dismiss_neighbour($admin, $run);
			wait_until_gone($admin, $s);
		});

	$admin->value("SELECT pg_advisory_lock($_)") for @GATE{ 'holds', @gates };
	return sub {
		while (@gates && !$s->has_answered(0.005))
		{
			next unless $admin->value("SELECT count(*) FROM pg_locks WHERE NOT granted AND objid = $GATE{ $gates[0] }");
			$event{ $gates[0] }->();
			$admin->value("SELECT pg_advisory_unlock($GATE{ shift @gates })");
		}
	};
}

sub dismiss_neighbour
{
	my ($admin, $run) = @_;
	my $neighbour = delete $run->{neighbour} or return;

	$admin->simple("SELECT pg_advisory_unlock($GATE{holds})");
	$run->{neighbour_error} = $neighbour->receive->{message};
	return;
}

# Runs a case up to its first error, which it returns as "sqlstate" and "error".
# Otherwise it returns the "answer", the "peak" of growth over all statements, the
# bytes "written" to temporary files and the "rows" read.  The option "limited" adds
# the neighbour, and measures the "room".
sub run_case
{
	my ($admin, $case, $settings, %options) = @_;

	wait_until_gone($admin);
	my $s = session($node, @{ $case->{planner} }, @{ $case->{setup} }, @$settings);
	my ($log_offset, $rows_before) = (-s $node->logfile, rows_read($admin));
	my ($retained, @totals) = (0, 0, 0);
	my %run = (peak => 0, sqlstate => '', $options{limited} ? (room => room($admin, $s, $case)) : ());
	my $pass_gates = $options{limited} ? gatekeeper($admin, $s, $case, \%run) : sub { };

	for my $sql (@{ $case->{statements} })
	{
		$s->send_simple($sql);
		$pass_gates->();
		my $result = $s->receive;

		if ($result->{sqlstate})
		{
			@run{qw(sqlstate error)} = ($result->{sqlstate}, join ' ', grep { $_ } @$result{qw(severity sqlstate message detail)});
			last;
		}
		for my $row (grep { length } @{ $result->{rows} })
		{
			my @values = split /\|/, $row;
			$totals[$_] += $values[$_] for 0, 1;
		}

		my ($peak, $kept) = split /\|/, $s->value('SELECT peak_bytes, retained_bytes FROM aset_alt.last_statement()');
		$run{peak} = max($run{peak}, $retained + $peak);
		$retained += $kept;
	}
	dismiss_neighbour($admin, \%run);
	return \%run if $run{sqlstate};

	$s->value('SELECT pg_stat_force_next_flush()');
	return { %run, answer => "@totals", written => temporary_bytes($node, $log_offset), rows => rows_read($admin) - $rows_before };
}

# The settings of the run that is judged.  The test mode shrinks the consumers by
# itself, and further than any limit would.
sub spill_settings
{
	my ($case) = @_;
	my @settings = ('SET aset_alt.spill = on', "SET aset_alt.allocator = $case->{allocator}", "SET work_mem = '$case->{work_mem}'");

	push @settings, "SET aset_alt.$case->{limit} = '$case->{limit_mb}MB'" unless $ENV{PRESSURE} || $case->{limit} eq 'cluster_limit';
	return \@settings;
}

sub run_with_spill_off
{
	my ($admin, $case, @settings) = @_;

	set_cluster_limit($admin, 0);
	return run_case($admin, $case, [ 'SET aset_alt.spill = off', "SET aset_alt.allocator = $case->{allocator}", @settings ]);
}

# The run with spill off matters only if it fits, so a limit cuts it short.
sub run_if_it_fits
{
	my ($admin, $case, $limit_mb) = @_;
	return run_with_spill_off($admin, $case, "SET work_mem = '$case->{work_mem}'", "SET aset_alt.statement_limit = '${limit_mb}MB'");
}

# A run with spill off, and no more work_mem than the planner sees under the case's limit.
sub run_as_planned
{
	my ($admin, $case) = @_;
	my $users_kb = $admin->value("SELECT pg_size_bytes('$case->{work_mem}')") / 1024;
	my ($work_kb, $hash_kb) = map { min($_ * $users_kb, $case->{limit_mb} * 1024 * 7 / 8) } 1, 2;

	return run_with_spill_off($admin, $case, "SET work_mem = $work_kb", 'SET hash_mem_multiplier = ' . $hash_kb / $work_kb);
}

# Returns the runs "stock", "off" and "on", and "planned" if those show the need for it.
sub run_all
{
	my ($case) = @_;
	my $admin = session($node);
	my %runs;

	choose_sizes($case, {});
	set_cluster_limit($admin, 0);
	$runs{stock} = run_case($admin, $case, \@ON_STOCK);
	return { %runs, on => run_case($admin, $case, spill_settings($case)) } if $ENV{PRESSURE};

	$runs{off} = run_if_it_fits($admin, $case, $LARGEST_PEAK_MB);
	choose_sizes($case, \%runs);
	set_cluster_limit($admin, $case->{limit_mb}) if $case->{limit} eq 'cluster_limit';
	$runs{on} = run_case($admin, $case, spill_settings($case), limited => 1);

	# One process of a parallel plan may get all the rows, on stock too.
	if ($case->{processes} > 1 && $runs{on}{written} && !$runs{stock}{sqlstate})
	{
		set_cluster_limit($admin, 0);
		$runs{stock}{written} = max($runs{stock}{written}, run_case($admin, $case, [ @ON_STOCK, 'SET max_parallel_workers = 0' ])->{written});
	}

	# Near a limit contexts take smaller blocks, so a peak that came near holds for no larger room.
	$runs{off} = run_if_it_fits($admin, $case, int($runs{on}{room} / $MB))
	  if !$runs{off}{sqlstate} && $runs{off}{peak} > $LARGEST_PEAK_MB * $MB / 2 && $runs{off}{peak} <= $runs{on}{room} / 2;

	$runs{planned} = run_as_planned($admin, $case) if grep { /^No slower: .* more$/ } faults($case, \%runs, promises($case, \%runs));
	return \%runs;
}

# The promises that apply, each with the run that it compares with.  The peak of a
# parallel plan varies from run to run.  Under the stock allocator a sort starts with
# a third of the room, as limit/policy.h says.
sub promises
{
	my ($case, $runs) = @_;
	return () if $ENV{PRESSURE};

	my %reference = ('Finishes' => $runs->{stock}, 'No slower' => $runs->{planned} // $runs->{off});
	my $half = $runs->{on}{room} / 2;
	my %most = ('Finishes' => $half, 'No slower' => ($case->{allocator} eq 'stock' ? $half / 2 : $half) - $SLACK_BYTES * ($case->{processes} - 1) / 2);

	# The plan that was chosen for the limit does not fit, but must do no worse than stock.
	return (Finishes => $runs->{stock}) if $runs->{planned} && $runs->{planned}{peak} > $most{'No slower'};
	return map { $_ => $reference{$_} } grep { !$reference{$_}{sqlstate} && $reference{$_}{peak} <= $most{$_} } keys %reference;
}

# Returns the names of all that went wrong.
sub faults
{
	my ($case, $runs, %promises) = @_;
	my ($stock, $off, $on) = @$runs{qw(stock off on)};
	my @faults;

	return 'fails on stock' if $stock->{sqlstate};
	return 'fails with spill off' if $off && ($off->{sqlstate} ? $off->{sqlstate} ne '53200' : $off->{answer} ne $stock->{answer});
	return "error $on->{sqlstate}" if $on->{sqlstate} && ($on->{sqlstate} ne '53200' || $ENV{PRESSURE});
	return 'wrong answer' if !$on->{sqlstate} && $on->{answer} ne $stock->{answer};

	for my $promise (sort keys %promises)
	{
		my $reference = $promises{$promise};

		push @faults, "$promise: neighbour is refused" if $on->{neighbour_error};
		if ($on->{sqlstate})
		{
			push @faults, "$promise: refused";
			next;
		}

		# What a parallel plan writes and reads depends on how its processes divide the rows.
		my $is_strict = $promise eq 'No slower' && ($case->{processes} == 1 || $reference->{written} == 0);
		my $allowed = $is_strict ? $NO_SLOWER * $reference->{written} : $TOLERANCE * $reference->{written} + $SLACK_BYTES * $case->{processes};

		if ($on->{written} > $allowed)
		{
			my $may_write_input = $case->{gathers} || $case->{allocator} eq 'stock' || ($case->{holds_cursor} && $case->{neighbour_mb});

			$on->{wrote_input} = $may_write_input && $on->{written} <= $allowed + $INPUT_BYTES;
			push @faults, "$promise: writes more" unless $on->{wrote_input};
		}
		push @faults, "$promise: reads more"
		  if $promise eq 'No slower' && $on->{rows} > max($TOLERANCE, $case->{processes}) * $reference->{rows} + $SLACK_ROWS;
	}
	return @faults;
}

sub describe_run
{
	my ($name, $run) = @_;
	my $room = defined $run->{room} ? sprintf(' in a room of %.1f MB', $run->{room} / $MB) : '';

	return "-- $name$room: $run->{error}" if $run->{sqlstate};
	return sprintf '-- %s%s: peak %.1f MB, wrote %.1f MB, read %d rows, answer %s', $name, $room, $run->{peak} / $MB, $run->{written} / $MB,
	  @$run{qw(rows answer)};
}

# The judged run as a script for psql, with the figures of all runs.
sub describe
{
	my ($seed, $number, $case, $runs) = @_;
	my @lines = (
		"-- SHARING_SEED=$seed SHARING_ONLY=$number: " . join(', ', @{ $case->{traits} }),
		(map { describe_run($_, $runs->{$_}) } grep { $runs->{$_} } qw(stock off planned on)));

	push @lines, "ALTER SYSTEM SET aset_alt.cluster_limit = '$case->{limit_mb}MB';", 'SELECT pg_reload_conf();'
	  if $case->{limit} eq 'cluster_limit' && !$ENV{PRESSURE};
	push @lines, '-- A second session first takes the advisory locks ' . join(', ', @GATE{ @{ $case->{gates} }, 'holds' }) . '.',
	  "-- It releases $GATE{comes} when this script has stopped there, and a third session has then blocked in:", '--   ' . neighbour_sql($case),
	  "-- If this script stops at $GATE{goes}, end the third session before releasing that."
	  if $case->{neighbour_mb} && !$ENV{PRESSURE};
	return join "\n", @lines, map { "$_;" } @{ $case->{planner} }, @{ $case->{setup} }, @{ spill_settings($case) }, @{ $case->{statements} };
}

my (%covered, %failed, @excused);
for my $which (@cases)
{
	my ($seed, $number, $writes_input) = @$which;
	my $case = generate_case($seed, $number);
	my $runs = eval { run_all($case) } or diag $@;
	my %promises = $runs ? promises($case, $runs) : ();
	my @faults = $runs ? faults($case, $runs, %promises) : 'cannot be run';

	$covered{$_}++ for keys %promises;
	$covered{spilled}++ if $runs && $runs->{on}{written};
	push @excused, $number if $runs && ($runs->{on}{wrote_input} || $runs->{planned}) && !$writes_input;
	push @{ $failed{$_} }, $number for @faults;
	ok(!@faults, join '; ', "case $number", @faults);
	diag describe($seed, $number, $case, $runs // {}) if @faults || $ENV{SHARING_ONLY};

	# The server may be restarting after a crash.
	$node->poll_query_until('postgres', 'SELECT true') if @faults;
}

diag '-- The scripts above need ' . join(', ', @settings, 'jit = off') . ", and these tables:\n$TABLES" if %failed || $ENV{SHARING_ONLY};
diag "$_: cases @{ $failed{$_} }" for sort keys %failed;
if (!$ENV{SHARING_ONLY})
{
	note "$_: $covered{$_} of " . @numbers for sort keys %covered;
	cmp_ok($covered{$_} // 0, '>=', @numbers / 5, "a fair share of the cases counts under \"$_\"") for $ENV{PRESSURE} ? () : ('Finishes', 'No slower');
	cmp_ok(scalar @excused, '<=', @numbers / 100, "few cases needed an excuse: @excused");
	cmp_ok($covered{spilled} // 0, '>=', @numbers / 10, 'a fair share of the cases spilled');
}

no_crash($node);
done_testing();

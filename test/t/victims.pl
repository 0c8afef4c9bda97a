# Which lower statements are ended for a higher one: enough, and no more.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Turns;
use Test::More;

my $node = start_node('main', "aset_alt.cluster_limit = '200MB'", 'work_mem = 1GB');
my $admin = set_up_turns($node);
my ($low, $normal, $high) = map { "SET aset_alt.priority = $_" } qw(low normal high);
my $spills = 'SET aset_alt.spill = on';
my $gate = 'SELECT pg_advisory_xact_lock_shared(1)';

# This is compiled anew for each attempt.  After an error inside its assignment,
# take() would copy the whole array for each element until the transaction ends.
my $take_50 = 'DO $$ DECLARE a text[]; BEGIN FOR i IN 1..512 LOOP a[i] := repeat(repeat(chr(120), 1024), 100); END LOOP; END $$';

$admin->value(<<"SQL");
CREATE FUNCTION retry(statement text) RETURNS void LANGUAGE plpgsql AS \$\$
BEGIN
  LOOP BEGIN EXECUTE statement; RETURN; EXCEPTION WHEN out_of_memory THEN NULL; END; END LOOP;
END \$\$;
CREATE FUNCTION flood() RETURNS void LANGUAGE plpgsql AS \$\$
BEGIN
  FOR i IN 1..100 LOOP RAISE NOTICE '%', repeat('n', 100000); END LOOP;
END \$\$;
CREATE FUNCTION pass_on(statement text) RETURNS void LANGUAGE plpgsql AS \$\$
BEGIN EXECUTE statement; EXCEPTION WHEN out_of_memory THEN RAISE; END \$\$;
CREATE PROCEDURE second_attempt() LANGUAGE plpgsql AS \$\$
BEGIN
  PERFORM take(45, 100, 'DO \$d\$ BEGIN PERFORM client_grow(1, 500 * $MB); EXCEPTION WHEN out_of_memory THEN NULL; END \$d\$');
  COMMIT;
  PERFORM take(45, 100, '$gate');
END \$\$;
CREATE TABLE checked_at_commit (megabytes int);
CREATE FUNCTION check_at_gate() RETURNS trigger LANGUAGE plpgsql AS \$\$ BEGIN PERFORM take(NEW.megabytes, 100, '$gate'); RETURN NULL; END \$\$;
CREATE CONSTRAINT TRIGGER gate AFTER INSERT ON checked_at_commit INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION check_at_gate();
SQL

sub close_gate { return $admin->value('SELECT pg_advisory_lock(1)'); }

sub blocked
{
	my $s = started(@_);

	wait_until_blocked($admin, $s);
	return $s;
}

sub holder { my ($megabytes, @settings) = @_; return blocked("SELECT take($megabytes, 100, '$gate')", @settings); }

# A statement that is blocked on its client cannot be ended.
sub stalled
{
	my ($megabytes, @settings) = @_;
	my $s = started("SELECT take($megabytes, 100, 'SELECT flood()')", @settings);

	wait_until(sub { about($s, 'wait_event') eq 'ClientWrite' }, 'a statement has stalled');
	return $s;
}

sub request { my ($megabytes, @settings) = @_; return started("SELECT client_grow(1, $megabytes * $MB)", @settings); }

# Returns how the first statement ends, and then opens the gate for the others.
sub endings
{
	my ($asker, @others) = @_;
	my $first = $asker->receive;

	release();
	return join ' ', map { $_->{sqlstate} || 'ok' } $first, map { $_->receive } @others;
}

for my $place ('cluster_limit', 'group_limits')
{
	my @in = $place eq 'group_limits' ? ('SET aset_alt.group_name = all_of_them') : ();
	my @all;

	if (@in)
	{
		set_cluster_limit($admin, 0);
		reconfigure('aset_alt.group_limits', 'all_of_them=200MB');
	}

	my $first = first_in_line(110, undef, @in, $spills);
	@all = map { started("SELECT retry('$take_50')", @in, $spills, $low) } 1 .. 4;
	waits($_, 'a low one waits, and comes back whenever it is ended') for @all;
	is(endings(started('SELECT take(130)', @in, $spills, $high), $first, @all), 'ok 53200 ok ok ok ok',
		"$place: a stream of those does not keep a high one from the memory of a normal one");

	close_gate();
	@all = (holder(110, @in, $high), holder(50, @in, $low));
	is(endings(request(50, @in, $low, $spills, 'SET aset_alt.max_wait = 1'), @all), '53200 ok ok', 'no equal is ended for the excess of a higher one');

	for my $spill (qw(on off))
	{
		my @asker = (@in, $high, "SET aset_alt.spill = $spill");

		for (1 .. 3)
		{
			close_gate();
			@all = map { holder($_, @in, $low) } 100, 60;
			is(endings(request(120, @asker), @all), 'ok 53200 ok', "spill $spill: no second one is ended while the first frees its memory");

			close_gate();
			@all = (blocked("SELECT take(100, 100, 'SELECT pass_on(''$gate'')')", @in, $low), holder(60, @in, $low));
			is(endings(request(120, @asker), @all), 'ok 53200 ok', 'also if that catches its error and raises it again');
		}

		close_gate();
		@all = holder(150, @in, $low);
		is(endings(started("SELECT client_grow(1, 100 * $MB, true)", @asker), @all), 'ok 53200', 'a high one that cannot wait, under a lock, is not refused');

		close_gate();
		@all = (holder(40, @in, $low), stalled(50, @in, $low));
		like(endings(request(130, @asker), @all), qr/^ok 53200 /, 'the next is ended in place of one that is stalled');

		close_gate();
		@all = (holder(30, @in, $low), holder(30, @in, $low), stalled(80, @in, $low));
		like(endings(request(170, @asker), @all), qr/^53200 ok ok /, 'but not if that would not make room');

		close_gate();
		@all = (holder(70, @in, $low), blocked("SELECT take(80, 100, 'SELECT retry(''$gate'')')", @in, $low));
		is(endings(request(90, @asker), @all), 'ok 53200 ok', 'and in place of one that catches its errors');

		close_gate();
		@all = (blocked('CALL second_attempt()', @in, $low), stalled(50, @in, $low));
		like(endings(request(130, @asker), @all), qr/^ok 53200 /, 'an error that it caught earlier does not spare it');

		# The second request is short of less than the trigger holds.
		for my $case ([ 0, 90 ], [ 30, 50 ])
		{
			my ($own, $wanted) = @$case;

			close_gate();
			@all = (holder(60, @in), blocked('COMMIT', @in, $low, 'BEGIN', "SELECT client_leak(80, $MB)", "INSERT INTO checked_at_commit VALUES ($own)"));
			is(endings(request($wanted, @asker), @all), 'ok 53200 ok', "one that is committing, with $own MB of its own, is passed over");
			$admin->value('SELECT pg_terminate_backend(' . $all[1]->pid . ', 60000)');
		}

		close_gate();
		@all = map { blocked("SELECT retry('SELECT take(30, 10240, ''$gate'')')", @in, $low) } 1 .. 3;
		is(endings(request(170, @asker), @all), 'ok ok ok ok', 'low ones that take the memory again at once do not starve it');

		close_gate();
		@all = (holder(60, @in, $low), holder(60, @in, $low), stalled(1, @in, $spills, "SELECT count(pg_get_functiondef(oid)) FROM pg_proc WHERE prokind = 'f'"));
		is(endings(request(150, @asker), @all), 'ok 53200 53200 ok', 'nor does a session that cannot shed its caches');
	}
}

no_session_ended($node);
no_crash($node);
done_testing();

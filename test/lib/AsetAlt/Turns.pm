# What the tests of shared limits have in common: statements that hold memory
# for as long as the test wants, and ways to watch them.
package AsetAlt::Turns;

use strict;
use warnings;

use AsetAlt;
use Exporter 'import';

our @EXPORT = qw(set_up_turns about holds waits outcome started first_in_line release reconfigure $refused $cancelled);
our ($refused, $cancelled) = qw(ERROR:53200 ERROR:57014);

my ($node, $admin);

# Returns an administrator's session.  "take" takes memory that cannot spill, in
# pieces of this many kB, and then runs a statement.  "restless" keeps it busy and
# growing for as long as a lock is held.
sub set_up_turns
{
	($node) = @_;
	return $admin = session($node, <<'SQL');
CREATE FUNCTION take(megabytes int, piece_kb int DEFAULT 100, afterwards text DEFAULT 'SELECT') RETURNS int LANGUAGE plpgsql AS $$
DECLARE a text[] := '{}';
BEGIN
  FOR i IN 1..megabytes * 1024 / piece_kb LOOP a[i] := repeat(repeat('x', 1024), piece_kb); END LOOP;
  EXECUTE afterwards;
  RETURN megabytes;
END $$;
CREATE FUNCTION restless() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  WHILE NOT pg_try_advisory_xact_lock_shared(1) LOOP PERFORM client_leak(1, 10000), pg_sleep(0.02); END LOOP;
END $$;
SQL
}

sub about { return $admin->value("SELECT $_[1] FROM aset_alt.backends JOIN pg_stat_activity USING (pid) WHERE pid = " . $_[0]->pid); }
sub holds { my ($s, $megabytes) = @_; return eventually(sub { about($s, 'statement_bytes') >= $megabytes * $MB }, "a statement holds $megabytes MB"); }
sub waits { my ($s, $name) = @_; return eventually(sub { about($s, 'waiting, wait_event_type') eq 't|Extension' }, $name); }

sub outcome
{
	my $result = $_[0]->receive;
	return $result->{sqlstate} ? "$result->{severity}:$result->{sqlstate}" : "@{ $result->{rows} }";
}

sub started
{
	my ($sql, @settings) = @_;
	my $s = session($node, @settings);

	$s->send_simple($sql);
	return $s;
}

# The first in line, which stays there until release().
sub first_in_line
{
	my ($megabytes, $afterwards, @settings) = @_;

	$admin->value('SELECT pg_advisory_lock(1)');
	my $s = started("SELECT take($megabytes, 100, 'SELECT restless(); " . ($afterwards // '') . "')", @settings);
	holds($s, $megabytes);
	return $s;
}

sub release { return $admin->value('SELECT pg_advisory_unlock(1)'); }

# Changes one of the server's settings.  Returns once the postmaster has read it.
sub reconfigure
{
	my ($name, $value) = @_;

	$admin->value("ALTER SYSTEM SET $name = '$value'");
	reload($admin);
	return;
}

1;

# What the tests of aset_alt.spill share.
package AsetAlt::Spill;

use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use Carp;
use Exporter 'import';
use List::Util qw(max sum0);
use Test::More;

our @EXPORT = qw(start_spill_node run_and_watch answer_on_stock spills_within);

sub start_spill_node
{
	my (@settings) = @_;

	return start_node('main', 'work_mem = 1GB', 'maintenance_work_mem = 1GB', 'shared_buffers = 256MB',
		'max_parallel_workers_per_gather = 0', 'max_parallel_maintenance_workers = 0',
		'synchronize_seqscans = off', 'wal_level = minimal', 'max_wal_senders = 0',
		'dynamic_shared_memory_type = mmap', @settings);
}

# The private memory of a backend and its workers, and all dynamic shared memory.
sub _memory
{
	my ($node, $admin, $pid) = @_;
	my @workers = split /\n/, $admin->value("SELECT pid FROM pg_stat_activity WHERE leader_pid = $pid");

	return (sum0((map { rss_anon($_) } $pid, @workers), map { (-s) // 0 } glob $node->data_dir . '/pg_dynshmem/*'), scalar @workers);
}

# Runs statements up to the first error.  Returns all their rows and the error as
# "answer", its "sqlstate", the most that memory grew by as "growth", the most
# "workers", and the bytes "spilled".
sub run_and_watch
{
	my ($node, $s, @statements) = @_;
	my $admin = session($node);
	my ($before) = _memory($node, $admin, $s->pid);
	my $spilled = 'SELECT spilled_bytes FROM aset_alt.cluster';
	my %run = (answer => '', growth => 0, workers => 0, spilled => -$admin->value($spilled));

	for my $sql (@statements)
	{
		$s->send_simple($sql);
		until ($s->has_answered(0.01))
		{
			my ($bytes, $workers) = _memory($node, $admin, $s->pid);
			@run{qw(growth workers)} = (max($run{growth}, $bytes - $before), max($run{workers}, $workers));
		}
		my $result = $s->receive;
		$run{answer} .= join "\n", @{ $result->{rows} }, $result->{message};
		last if $run{sqlstate} = $result->{sqlstate};
	}

	# A statement is counted when its backend is ready for the next.
	$s->simple('');
	$run{spilled} += $admin->value($spilled);
	return \%run;
}

# The answer to compare with.  It must be no error, or two failures would agree.
sub answer_on_stock
{
	my ($node, @statements) = @_;
	my $run = run_and_watch($node, session($node, 'SET aset_alt.allocator = stock'), @statements);

	croak "the case fails on stock: $run->{answer}" if $run->{sqlstate};
	return $run->{answer};
}

# The script gives the expected answer within so many megabytes, by spilling.
sub spills_within
{
	my ($node, $name, $script, $expected, $megabytes, @settings) = @_;
	my $s = session($node, 'SET aset_alt.spill = on', @settings);
	my $run = run_and_watch($node, $s, statements_of($s, $script));

	local $Test::Builder::Level = $Test::Builder::Level + 1;
	note sprintf '%s: grew by %.1f MB, spilled %.0f MB', $name, $run->{growth} / $MB, $run->{spilled} / $MB;
	is($run->{answer}, $expected, "$name gives stock's answer");
	cmp_ok($run->{growth}, '<=', allowed_growth($megabytes * $MB) + ($run->{workers} ? 8 * $MB : 0), 'within bounds');
	return $run;
}

1;

# count_all under a kernel whose statm does not tell private memory from shared,
# such as gVisor.  The test itself reads Linux's own figures.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', 'aset_alt.count_all = on', 'shared_buffers = 256MB');
my $libdir = session($node)->value("SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'");
my $limit = "SET aset_alt.backend_limit = '32MB'";

for my $case ([ 'smaps', {} ], [ 'status', { KEEP_STATUS => 1 } ])
{
	my ($source, $environment) = @$case;
	local %ENV = (%ENV, LD_PRELOAD => "$libdir/gvisor.so", %$environment);
	$node->stop;
	$node->start;

	# Shared buffers are resident without being the session's, as JIT's code is.
	my $holder = session($node, 'SELECT client_hoard(10, keep => true)',
		"CREATE UNLOGGED TABLE $source (filler text) WITH (fillfactor = 10)",
		"INSERT INTO $source SELECT repeat('x', 500) FROM generate_series(1, 6000)");
	my $pid = $holder->pid;
	cmp_ok(process_bytes($pid, 'RssShmem'), '>', 40 * $MB, "$source: the session has touched shared memory");
	cmp_ok(abs($holder->value('SELECT outside_bytes FROM aset_alt.status()') - 11 * $MB),
		'<', 3 * $MB, "$source: only its private memory counts");
	cmp_ok(abs(session($node)->value("SELECT outside_bytes FROM aset_alt.backends WHERE pid = $pid") - 11 * $MB),
		'<', 3 * $MB, "$source: another session sees the same");
	is($holder->simple("$limit; SELECT client_hoard(10)")->{message}, '', "$source: the rest of its limit can be used");

	# Memory that is touched later shows only in the mapped size.
	for my $way ("'malloc'", "'touch later', $MB", "place => 'thread'")
	{
		my $s = session($node, $limit);
		my $before = rss_anon($s->pid);

		$s->send_simple("SELECT client_hoard(128, $way)");
		my $result = receive_with_peak($s);
		is_refused($result, 'backend_limit', "$source: $way is refused");
		cmp_ok($result->{peak} - $before, '<=', allowed_growth(32 * $MB), "$source: within bounds");
		is($s->simple("SELECT client_hoard(16, $way)")->{message}, '', "$source: less is granted");
	}
}
no_crash($node);
done_testing();

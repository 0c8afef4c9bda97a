# A statement that keeps taking and freeing large chunks publishes its count less
# often.  The error stays small beside the limits, and ends with the statement.
use strict;
use warnings;

use AsetAlt;
use Test::More;

my $node = start_node('main');
my $admin = session($node);

# By how much the published count is too high after so many chunks of 4 MB.
sub excess_after
{
	my ($chunks, @settings) = @_;
	my $s = session($node, @settings, 'SELECT client_churn(1, 1), pg_advisory_xact_lock(1)');
	my $published = 'SELECT current_bytes FROM aset_alt.backends WHERE pid = ' . $s->pid;
	my $before = $admin->value($published);

	$admin->value('SELECT pg_advisory_lock(1)');
	$s->send_simple("SELECT client_churn($chunks, 4 * $MB), pg_advisory_xact_lock(1)");
	wait_until_blocked($admin, $s);
	my $excess = $admin->value($published) - $before;
	$admin->value('SELECT pg_advisory_unlock(1)');
	is($s->receive->{message}, '', "a statement takes and frees $chunks large chunks");
	$s->value('SELECT 1');
	cmp_ok($admin->value($published) - $before, '<', $MB, 'the count is right after the statement');
	return $excess / $MB;
}

cmp_ok(excess_after(10), '<', 1, 'and during one with a few large chunks');
like(excess_after(200), qr/^[34]\./, 'with many, the last one may still be counted');
cmp_ok(excess_after(200, "SET aset_alt.statement_limit = '64MB'"), '<', 1, 'but not under a tight limit');

my $s = session($node, "SET aset_alt.statement_limit = '1GB'");
is_refused($s->simple("SELECT client_churn(200, 4 * $MB), client_grow(1, 1020 * $MB), client_grow(1, 6 * $MB)"),
	'statement_limit', 'a limit is as exact afterwards');

no_session_ended($node);
no_crash($node);
done_testing();

# guard reports each planted bug, and only those.
use strict;
use warnings;

use AsetAlt;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main');
my $s = session($node, 'SET aset_alt.allocator = guard');

# Everything that the statement reported.
sub reports
{
	my $result = $_[0]->simple($_[1]);
	return join "\n", @{ $result->{notices} }, $result->{sqlstate} ? "ERROR $result->{sqlstate}: $result->{message}" : ();
}

# The bug, how it is reported, and where: before, after, or at the chunk's start or last byte.
my @cases = (
	[ 'overflow', 'ERROR XX001', 'overflow', 'after' ],
	[ 'overflow, realloc', 'ERROR XX001', 'overflow', 'after' ],
	[ 'overflow, reset', 'WARNING', 'overflow', 'after' ],
	[ 'overflow, delete', 'WARNING', 'overflow', 'after' ],
	[ 'underflow', 'ERROR XX001', 'underflow', 'before' ],
	[ 'underflow, realloc', 'ERROR XX001', 'underflow', 'before' ],
	[ 'underflow, reset', 'WARNING', 'underflow', 'before' ],
	[ 'double free', 'ERROR XX001', 'double free', 'start' ],
	[ 'free after delete', 'ERROR XX001', 'double free', 'start' ],
	map { [ "use after $_", 'WARNING', 'use after free', 'last' ] } qw(free realloc reset delete));

for my $size (1, 7, 8, 24, 64, 1000, 1024, 8100, 8192, 100000, 5000000)
{
	my %offset = (before => -1, start => 0, last => $size - 1, after => $size);

	for my $case (@cases)
	{
		my ($bug, $level, $words, $where) = @$case;

		is(reports($s, "SELECT client_bug('$bug', $size)"),
			"$level: problem in memory context \"buggy\": $words at offset $offset{$where} of a chunk of $size bytes allocated by client_bug",
			"$bug, $size bytes");
		is(reports($s, "SELECT client_bug('$bug', $size, false)"), '', 'silent without the bug');
	}
}

for my $bug (qw(overflow underflow))
{
	$s->value("BEGIN; SELECT client_bug('$bug, keep', 32)");
	like($s->value("SELECT * FROM aset_alt.verify($_)"), qr/^buggy\|$bug at offset/, "verify($_) finds a live $bug") for '', "'buggy'";
	like(reports($s, 'SELECT 1 / 0'), qr/^WARNING: .*$bug.*\nERROR 22012|^ERROR 22012/, 'an error is not replaced');
	like(reports($s, 'ROLLBACK'), qr/^WARNING: .*$bug[^\n]*$/, 'clean-up only warns');
}
like($s->value("SELECT problem FROM client_bug('use after delete', 32), LATERAL aset_alt.verify()"), qr/^use after free/,
	'verify() looks into the quarantine');

is($s->value("SELECT client_byte('new'), client_byte('freed'), client_byte('reset')"), '203|127|127', 'new chunks hold junk, and freed ones poison');
is($s->value('SELECT count(*) FROM aset_alt.verify()'), 0, 'the backend is sound after all this');

$s->value("SELECT client_churn(20000, 5000), client_churn(2000, 100000)");
cmp_ok($s->value('SELECT peak_bytes FROM aset_alt.last_statement()'), '<', $MB, 'no statement is charged for the quarantine');

# Only the kernel's figure includes the quarantine.  The statement reads it
# itself, because large blocks leave when it ends.  Each case frees 500 MB.
for my $case ([ small => 500_000, 4 * $MB ], [ large => 5_000_000, 64 * $MB ])
{
	my ($name, $size, $bound) = @$case;
	my $churner = session($node, 'SET aset_alt.allocator = guard', 'SELECT client_churn(1, 1)');
	my $before = rss_anon($churner->pid);
	my $status = $churner->value("SELECT pg_read_file('/proc/self/status') FROM client_churn(500000000 / $size, $size)");
	my ($kilobytes) = $status =~ /^RssAnon:\s*(\d+)/m or die 'the kernel reports no RssAnon';
	my $growth = $kilobytes * 1024 - $before;

	note "$name blocks: RssAnon grew by $growth";
	cmp_ok($growth, '>', $bound / 2, "the quarantine holds $name blocks");
	cmp_ok($growth, '<', 1.25 * $bound + 8 * $MB, 'and is bounded');
}

# The server's cache of contexts hides a use of a deleted one.  Every kind survives that, and guard names it once.
my @uses = map { my $before = $_; map { "client_use_deleted($before, $_)" } 1, 500 } 0, 3, 500;
for my $kind (qw(alt classic stock guard))
{
	my $user = session($node, "SET aset_alt.allocator = $kind");
	my $warning = 'WARNING: problem in memory context "buggy": allocation by client_use_deleted after the context was deleted, and left as the current one';

	for my $use (@uses, $kind eq 'guard' ? () : 'client_use_deleted(3, -1)')
	{
		my $result = $user->simple("SELECT bool_and($use) FROM generate_series(1, 3)");

		is("$result->{message}@{ $result->{notices} }|@{ $result->{rows} }", ($kind eq 'guard' ? $warning : '') . '|t', "$kind: $use");
	}
	is($user->value('SELECT count(*) FROM aset_alt.verify()'), 0, 'and the backend is sound');

	my $before = rss_anon($user->pid);
	$user->send_simple('SELECT client_use_deleted(0, 2000)');
	cmp_ok(receive_with_peak($user)->{peak} - $before, '<', 20 * $MB, 'what is freed there is reused');
}

# The detector off.  Nothing reuses the chunk, so the write does no harm.
$s = session($node);
is(reports($s, "SELECT client_bug('use after free', 33)"), '', 'alt does not detect it');

unlike(slurp_file($node->logfile), qr/terminated by signal|PANIC/, 'no backend died');
done_testing();

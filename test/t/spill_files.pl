# Each file in test/spills finishes within the limit, and does not without spill.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use AsetAlt::Spill;
use File::Basename;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_spill_node();
my $limit = "SET aset_alt.statement_limit = '64MB'";
$node->safe_psql('postgres', slurp_file('test/spills/setup.sql'));

for my $file (grep { !/setup/ } glob 'test/spills/*.sql')
{
	my ($name, $script) = (basename($file, '.sql'), slurp_file($file));
	my @statements = statements_of(session($node), $script);
	my $expected = answer_on_stock($node, @statements);
	my $off = run_and_watch($node, session($node, $limit), @statements);

	# Only count_all would count a shared hash table.
	$name eq 'parallel_hash'
	  ? cmp_ok($off->{growth}, '>', allowed_growth(72 * $MB), "$name passes the limit without spill")
	  : like($off->{answer}, qr/statement_limit/, "$name is refused without spill");
	for my $kind (qw(alt stock))
	{
		my $run = spills_within($node, "$name under $kind", $script, $expected, 64, $limit, "SET aset_alt.allocator = $kind");
		cmp_ok($run->{spilled}, '>', $MB, 'and tells that it spilled');
	}
}

no_session_ended($node);
no_crash($node);
done_testing();

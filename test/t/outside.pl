# Each file in test/outside is stopped within bounds, and only with count_all.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use File::Basename;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', "shared_preload_libraries = 'aset_alt, pg_stat_statements'");
my $admin = session($node);
my $bound = allowed_growth(64 * $MB);

sub run_case
{
	my ($file, @settings) = @_;
	my $s = session($node, @settings);
	my $sql = prepare_case($s, $file);

	$s->value("SET aset_alt.statement_limit = '64MB'");
	my $before = rss_anon($s->pid);
	$s->send_simple($sql);
	my $result = receive_with_peak($s);
	note sprintf '%s: grew by %.0f MB; %s', $file, ($result->{peak} - $before) / $MB, $result->{severity};
	return ($s, $result, $result->{peak} - $before);
}

for my $file (glob 'test/outside/*.sql')
{
  SKIP:
	{
		my $name = basename($file, '.sql');
		my $lacking = lacks_for_case($admin, $file);
		skip "no $lacking", 3 if $lacking;

		my ($s, $result, $growth) = run_case($file, 'SET aset_alt.count_all = on');
		is_refused($result, 'statement_limit', "$name is refused");
		cmp_ok($growth, '<=', $bound, 'within bounds');
		is("@{ $s->simple('SELECT 1')->{rows} }", 1, 'and the session goes on')
		  unless $result->{severity} eq 'FATAL' && slurp_file($file) =~ /may end the session/;

		# Some releases have these two in contexts.
		next if $name =~ /regex|statement_texts/;
		(undef, undef, $growth) = run_case($file);
		cmp_ok($growth, '>', $bound, 'without count_all it passes the limit');
	}
}

# With spill, a statement that has no room for LLVM runs without it.
SKIP:
{
	skip 'no JIT', 7 if lacks_for_case($admin, 'test/outside/jit.sql');

	my $s = session($node, 'SET aset_alt.count_all = on', 'SET aset_alt.spill = on');
	my $sql = prepare_case($s, 'test/outside/jit.sql') =~ s/(WHERE n > -50) .*\)/$1) s(x)/sr;
	my $is_compiled = sub {
		$s->value($_) for @_;
		return $s->value('EXPLAIN SELECT sum(n) FROM compiled') =~ /JIT:/;
	};

	$s->value("SET aset_alt.statement_limit = '32MB'");
	is($s->value($sql), 50, 'a wide query finishes under a tight limit');
	ok(!$is_compiled->(), 'where plans are not compiled');
	ok($is_compiled->("SET aset_alt.statement_limit = '80MB'"), 'as they are with more room');
	ok(!$is_compiled->('SET parallel_setup_cost = 0', 'SET parallel_tuple_cost = 0', 'SET min_parallel_table_scan_size = 0',
			'ALTER TABLE compiled SET (parallel_workers = 2)'), 'unless workers need their part of it');
	ok($is_compiled->('SET aset_alt.count_all = off'), 'LLVM needs no room where it is not counted');
	ok($is_compiled->('SET aset_alt.count_all = on', 'SET aset_alt.spill = off'), 'and without spill no plan changes');
	$s->value("SET aset_alt.statement_limit = '32MB'");
	$s->value('SET max_parallel_workers_per_gather = 0');
	is_refused($s->simple($sql), 'statement_limit', 'so that the wide query is refused');
}

# The texts are compacted as they grow, by whichever statement adds one.
my $s = session($node, 'SELECT pg_stat_statements_reset()', 'SET aset_alt.count_all = on', "SET aset_alt.statement_limit = '4MB'");
$s->value("SELECT /* @{[ 'c' x 300000 ]} */ " . join ',', (1) x $_) for 1 .. 60;
is($admin->value('SELECT count(*) FROM pg_stat_statements WHERE length(query) > 300000'), 60, 'a limit costs pg_stat_statements no texts');

no_crash($node);
done_testing();

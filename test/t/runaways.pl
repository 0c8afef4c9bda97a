# Each file in test/runaways is refused, within bounds, however it arrives.
use strict;
use warnings;

use AsetAlt;
use File::Basename;
use List::Util qw(max);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main');
my $limit = 64 * $MB;

# Run a file's set-up as psql would, and return its runaway statement.
sub prepare_case
{
	my ($session, $file) = @_;
	my ($setup, $runaway) = split /^-- runaway\n/m, slurp_file($file);

	$setup =~ s/^--.*\n//mg;
	while ($setup =~ /\G(.*?)(;|\\gset|\\gexec)\n/gs)
	{
		my ($sql, $ending) = ($1, $2);
		my $value = $session->value($sql);

		$runaway = $value if $ending eq '\gset';
		$session->value($_) for $ending eq '\gexec' ? split /\n/, $value : ();
	}
	return $runaway;
}

sub try_runaway
{
	my ($session, $sql, $send, $name) = @_;
	my $before = rss_anon($session->pid);
	my $peak = $before;

	$session->$send($sql);
	$peak = max($peak, rss_anon($session->pid)) until $session->has_answered(0.002);
	$peak = max($peak, rss_anon($session->pid));
	is_refused($session->receive, 'statement_limit', "$name is refused");
	cmp_ok($peak - $before, '<=', 1.1 * $limit + 8 * $MB, "$name stays in bounds");
	$session->value('ROLLBACK');
	is($session->value('SELECT 1'), 1, "$name leaves the session working");
	return;
}

my $admin = session($node);
my $databases = 0;
for my $file (glob 'test/runaways/*.sql')
{
	for my $way ([qw(alt send_simple)], [qw(stock send_extended)])
	{
		my ($kind, $send) = @$way;
		my $database = 'case' . ++$databases;

		$admin->value("CREATE DATABASE $database");
		my $session = AsetAlt::Session->new($node, database => $database);
		$session->value("SET aset_alt.allocator = $kind");
		my $sql = prepare_case($session, $file);
		$session->value("SET aset_alt.statement_limit = '64MB'");
		try_runaway($session, $sql, $send, basename($file, '.sql') . " under $kind");
		undef $session;
		$admin->value("DROP DATABASE $database (FORCE)");
	}
}

# The other kinds, and the other protocol for each of the two above.
for my $way ([qw(classic send_simple)], [qw(guard send_simple)],
	[qw(alt send_extended)], [qw(stock send_simple)])
{
	my ($kind, $send) = @$way;

	for my $case (qw(array_agg big_sort giant_values one_value))
	{
		my $session = session($node, "SET aset_alt.allocator = $kind");
		my $sql = prepare_case($session, "test/runaways/$case.sql");

		$session->value("SET aset_alt.statement_limit = '64MB'");
		try_runaway($session, $sql, $send, "$case under $kind by $send");
	}
}

my $unlimited = session($node);
is($unlimited->simple(prepare_case($unlimited, 'test/runaways/one_value.sql'))->{sqlstate},
	'', 'without the limit a runaway is not stopped');
unlike(slurp_file($node->logfile), qr/Grand total/, 'no refusal dumps the contexts');
no_crash($node);
done_testing();

# The examples in the docs run, and the reference names everything.
#
# A page's sql blocks run in one psql session.  An "output" block after one must
# be just what it prints.  Any other must print no error or warning.
use strict;
use warnings;

use AsetAlt;
use File::Basename;
use IPC::Run;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', "shared_preload_libraries = 'aset_alt, pg_stat_statements'");
my $s = session($node, 'CREATE EXTENSION pg_stat_statements');

sub tidy { return $_[0] =~ s/^psql:\S+ //mgr =~ s/ +$//mgr =~ s/^\n+|\n+\z//gr; }

for my $page ('README.md', glob 'docs/*.md')
{
	my $text = slurp_file($page);
	my ($script, @expected) = ('');

	for my $link ($text =~ /\]\(([^)]+)\)/g)
	{
		my ($file, $anchor) = split /#/, $link;
		my $target = $file ? dirname($page) . "/$file" : $page;
		my @anchors = -s $target ? map { lc(s/[^\w -]//gr) =~ tr/ /-/r } slurp_file($target) =~ /^#+ (.*)/mg : ();

		ok(-s $target && (!$anchor || grep { $_ eq $anchor } @anchors), "$page links to $link");
	}

	while ($text =~ /^ *```sql\n(.*?)^ *```\n(?:```output\n(.*?)^```)?/msg)
	{
		$script .= "\\echo \@\@\n$1";
		push @expected, $2;
	}
	IPC::Run::run([ 'psql', '-Xq', '-P', 'footer=off', '-v', 'VERBOSITY=terse', '-f', '-', $node->connstr('postgres') ],
		'<', \$script, '>&', \my $output);
	my (undef, @printed) = split /^\@\@\n/m, $output, -1;

	for my $i (0 .. $#expected)
	{
		my $name = "$page, example " . ($i + 1);

		defined $expected[$i]
		  ? is(tidy($printed[$i]), tidy($expected[$i]), $name)
		  : unlike($printed[$i] // 'ERROR: not reached', qr/(ERROR|WARNING|error):/, $name);
	}
}

my ($exporter_query) = slurp_file('docs/growing-backend.md') =~ /query: \|\n(.*?)^  metrics:/ms;
like($s->value($exporter_query), qr/^client backend\|\d+\|\d+\|\d+\|0$/m, 'the query for postgres_exporter');

my $reference = slurp_file('docs/reference.md');
my %named = map { $_ => 1 } map { /[\w.]+/g } $reference =~ /`([^`\n]+)`/g;
my @names = split /\n/, $s->value(<<'SQL');
SELECT unnest(proname::text || proargnames) FROM pg_proc WHERE pronamespace = 'aset_alt'::regnamespace
UNION SELECT unnest(ARRAY[relname, attname]) FROM pg_class c JOIN pg_attribute ON attrelid = c.oid WHERE relnamespace = 'aset_alt'::regnamespace
UNION SELECT name FROM pg_settings WHERE name LIKE 'aset\_alt.%'
SQL
cmp_ok(scalar @names, '>', 100, 'there are names to look for');
is(join(' ', grep { !$named{$_} } @names), '', 'every function, argument, column and setting is in the reference');
done_testing();

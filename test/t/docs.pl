# The examples in the docs run, and the reference names everything.
#
# A page's sql blocks run in one psql session.  An "output" block after one must
# be just what it prints.  Any other must print no error or warning.  Each command
# in an sh block must be one that CI runs.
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

my $folder = PostgreSQL::Test::Utils::tempdir();
my $ci = join '', map { slurp_file($_) } glob '.ci/*';

sub check_block
{
	my ($page, $language, $block) = @_;

	if ($language eq 'sh')
	{
		like($ci, qr/^[^#\n]*\Q$_\E/m, "$page: CI runs $_") for map { s/ +#.*//r } split /\n/, $block;
	}
	elsif ($language eq 'ini')
	{
		is($block, slurp_file('deploy/aset_alt.conf'), "$page has the set-up that installations are tested with");
	}
	elsif ($language eq 'c')
	{
		like(slurp_file('test/client/example.c'), qr/^\s*\Q$_\E$/m, "$page: the test client has $_") for $block =~ /\S.*/g;
	}
	else
	{
		like($language, qr/^(sql|output|text)$/, "$page has no example of an unknown kind");
	}
	return;
}

for my $page ('README.md', 'bench/README.md', glob 'docs/*.md')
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

	check_block($page, "$1", "$2") while $text =~ /^ *```(\w*)\n(.*?)^ *```$/msg;

	while ($text =~ /^ *```sql\n(.*?)^ *```\n(?:```output\n(.*?)^```)?/msg)
	{
		$script .= "\\echo \@\@\n$1";
		push @expected, $2;
	}
	# An example must not pick a backend that is about to exit.
	wait_until_alone($s);
	IPC::Run::run([ 'psql', '-Xq', '-P', 'footer=off', '-v', 'VERBOSITY=terse', '-f', '-', $node->connstr('postgres') ],
		'<', \$script, '>&', \my $output, init => sub { chdir $folder or die "chdir: $!" });
	my (undef, @printed) = split /^\@\@\n/m, $output, -1;

	for my $i (0 .. $#expected)
	{
		my $name = "$page, example " . ($i + 1);

		defined $expected[$i]
		  ? is(tidy($printed[$i]), tidy($expected[$i]), $name)
		  : unlike($printed[$i] // 'ERROR: not reached', qr/(ERROR|FATAL|WARNING|error):/, $name);
	}
}

# The first words of each warning in the source.
my $operations = slurp_file('docs/operations.md');
my @warnings = map { slurp_file($_) =~ /\bWARNING,\s*\(errcode[^;]*?errmsg(?:_internal)?\(\s*"(?:(?:PID|process) %d )?([^%:\\"]*[^%:\\" ])/g }
  glob 'src/*/*.c src/*/*/*.c';
cmp_ok(scalar @warnings, '>', 8, 'there are warnings to look for');
is(join(', ', grep { index($operations, $_ =~ s/ of$//r) < 0 } @warnings), '', 'the operations page explains each');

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

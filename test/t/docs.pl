# The examples in the manual run, and it explains every message and name.
#
# Each page runs from top to bottom on a cluster of its own, which has the set-up of
# deploy/aset_alt.conf.  The README's has none, since setting it up is its example.
#
#   sql      Runs in psql.  The session lasts until the next ini block or scene.
#   output   Is just what the sql block before it prints, with terse errors.  Without
#            this or a sample, that block must print no error or warning.
#   sample   The same with whole errors, and with sizes and PIDs that may differ.
#   log      Is in the server's log by then, with the same leeway.
#   ini      Is added to the server's configuration.
#   sh       Each command must be one that CI runs.
#   c        Each line must be in the test client.
#   text     Is a drawing.
#
# A comment "docs.pl: NAME" has other sessions play a scene, for the next sql block.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Turns;
use File::Basename;
use IPC::Run;
use PostgreSQL::Test::Utils;
use Test::More;

my $folder = PostgreSQL::Test::Utils::tempdir();
my $set_up = slurp_file('deploy/aset_alt.conf');
my $ci = join '', map { slurp_file($_) } glob '.ci/*';

# The cluster of the page at hand.
my $node;

sub tidy { return $_[0] =~ s/^psql:\S+ //mgr =~ s/ +$//mgr =~ s/^\n+|\n+\z//gr; }

# Drops what differs between runs and servers: sizes, PIDs, padding, and all but the
# first of the largest contexts and the first two of the largest processes.
sub without_figures
{
	local $_ = tidy($_[0]);

	s/\b\d+ (bytes|kB|MB|GB)\b/SIZE/g;
	s/(contexts [\w ]+ were "[^"]*").*/$1/g;
	s/(held by [^(]*\(SIZE\), [^(]*\(SIZE\)).*?\. /$1. /g;
	s/(?<=PID )\d+|^ *\d+(?= \|)/PID/mg;
	return s/^ +//mgr =~ s/([ -])\1+/$1/gr;
}

# Each scene returns the sessions that play it.
my %scenes = (
	'the extension is old' => sub {
		return session($node, 'DROP EXTENSION aset_alt CASCADE', "CREATE EXTENSION aset_alt VERSION '1.0'");
	},
	'an idle session holds memory' => sub {
		set_cluster_limit(session($node), 100);
		return session($node, "SELECT client_leak(70, $MB)");
	},
	'a statement waits' => sub {
		my $admin = set_up_turns($node);

		set_cluster_limit($admin, 100);
		$admin->value($_) for 'SELECT pg_advisory_lock(1)',
		  "CREATE FUNCTION monthly_report() RETURNS int RETURN take(55, 100, 'SELECT restless()')",
		  'CREATE FUNCTION export_orders() RETURNS int RETURN take(50)';
		my $first = started('SELECT monthly_report()');
		holds($first, 55);
		my $second = started('SELECT export_orders()');
		waits($second, 'the second statement waits');
		return ($admin, $first, $second);
	});

# Ends the sessions of earlier examples, so that none is picked while it exits.
sub clear_the_stage
{
	my $s = session($node, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()");

	# The README's first example has yet to create the extension.
	wait_until_alone($s) if $s->value("SELECT to_regnamespace('aset_alt')");
	return $s;
}

sub configure
{
	my ($lines) = @_;

	$node->append_conf('postgresql.conf', $lines);
	$lines =~ /^shared_preload_libraries/m ? $node->restart : reload(session($node));
	is(session($node)->value('SELECT name, error FROM pg_file_settings WHERE error IS NOT NULL'), '', 'the server takes the settings');
	return;
}

# Runs the examples in one session.  Each is an sql block, with the output or the
# sample that follows it.
sub run_examples
{
	my ($scene, @examples) = @_;
	return if !@examples;

	my @stage = (clear_the_stage(), $scene ? $scenes{$scene}->() : ());
	my $script = join '', map { '\set VERBOSITY ' . ($_->{sample} ? 'default' : 'terse') . "\n\\echo \@\@\n$_->{sql}" } @examples;

	IPC::Run::run([ 'psql', '-Xq', '-P', 'footer=off', '-f', '-', $node->connstr('postgres') ],
		'<', \$script, '>&', \my $output, init => sub { chdir $folder or die "chdir: $!" });
	my (undef, @printed) = split /^\@\@\n/m, $output, -1;

	for my $example (@examples)
	{
		my $printed = shift @printed // 'ERROR: not reached';

		if ($example->{output})
		{
			is(tidy($printed), tidy($example->{output}), $example->{name});
		}
		elsif ($example->{sample})
		{
			is(without_figures($printed), without_figures($example->{sample}), $example->{name}) or diag $printed;
		}
		else
		{
			unlike($printed, qr/(ERROR|FATAL|WARNING|error):|invalid command/, $example->{name});
		}
	}
	return;
}

# Returns the kind and the text of each block or scene.
sub blocks_of
{
	my ($text) = @_;
	my @blocks;

	while ($text =~ /^( *)```(\w*)\n(.*?)^ *```$|^ *<!-- docs\.pl: ([^\n]*) -->$/msg)
	{
		my ($indent, $kind, $block, $scene) = ($1, $2, $3, $4);
		push @blocks, defined $scene ? [ scene => $scene ] : [ $kind, $block =~ s/^$indent//mgr ];
	}
	return @blocks;
}

sub start_for
{
	my ($page) = @_;
	my $name = basename($page, '.md');

	return start_stock_node($name) if $page eq 'README.md';
	my $new = start_node($name, $set_up, "shared_preload_libraries = 'pg_stat_statements, aset_alt'");

	# The manual calls the superuser by its usual name.
	session($new, 'CREATE EXTENSION pg_stat_statements', 'CREATE ROLE postgres SUPERUSER LOGIN' x (getpwuid($>) ne 'postgres') || ());
	return $new;
}

sub run_page
{
	my ($page, @blocks) = @_;
	my ($count, @examples, @logged) = (0);
	my $run = sub { run_examples($_[0], splice @examples) };

	$node = start_for($page);
	while (my ($kind, $block) = @{ shift @blocks // [] })
	{
		my $scene;

		($scene, $kind, $block) = ($block, @{ shift @blocks }) if $kind eq 'scene';
		$run->() if $scene || $kind eq 'ini';
		configure($block) if $kind eq 'ini';
		push @logged, $block if $kind eq 'log';
		next if $kind ne 'sql';

		push @examples, { name => "$page, example " . ++$count, sql => $block,
			@blocks && $blocks[0][0] =~ /^(output|sample)$/ ? @{ shift @blocks } : () };
		$run->($scene) if $scene;
	}
	$run->();
	$node->stop;

	my $log = without_figures(slurp_file($node->logfile));
	like($log, qr/\Q@{[ without_figures($_) ]}\E/, "$page: the log has the line") for @logged;
	unlike($log, qr/terminated by signal/, "$page: nothing has crashed");
	return;
}

sub check_links
{
	my ($page, $text) = @_;

	for my $link ($text =~ /\]\(([^)]+)\)/g)
	{
		my ($file, $anchor) = split /#/, $link;
		my $target = $file ? dirname($page) . "/$file" : $page;
		my @anchors = -s $target ? map { lc(s/[^\w -]//gr) =~ tr/ /-/r } slurp_file($target) =~ /^#+ (.*)/mg : ();

		ok(-s $target && (!$anchor || grep { $_ eq $anchor } @anchors), "$page links to $link");
	}
	ok(-e $_, "$page names $_") for $text =~ m{`((?:src|test|scripts|deploy|docs|\.ci)/[\w./-]*)[` ]}g;
	return;
}

for my $page (glob '*.md bench/README.md docs/*.md')
{
	my $text = slurp_file($page);
	my @blocks = blocks_of($text);
	my $previous = '';

	check_links($page, $text);
	for (@blocks)
	{
		my ($kind, $block) = @$_;

		if ($kind eq 'sh')
		{
			ok(scalar $ci =~ /^[^#\n]*\Q$_\E/m, "$page: CI runs $_") for map { s/ +#.*//r } split /\n/, $block;
		}
		elsif ($kind eq 'c')
		{
			like(slurp_file('test/client/example.c'), qr/^\s*\Q$_\E$/m, "$page: the test client has $_") for $block =~ /\S.*/g;
		}
		else
		{
			like("$previous $kind", qr/ (sql|log|ini|text|scene)$|^sql (output|sample)$/, "$page has no example of an unknown kind");
		}
		$previous = $kind;
	}
	run_page($page, @blocks) if grep { $_->[0] =~ /^(sql|ini)$/ } @blocks;
}

my ($first_lines) = map { $_->[1] } grep { $_->[0] eq 'ini' } blocks_of(slurp_file('README.md'));
is($first_lines =~ s/ +#.*//gr, "${set_up}aset_alt.enforce = off\n", 'the README has the set-up that installations are tested with, as a dry run');

# The messages in the source, but for those about a function's bad arguments, which
# explain themselves; and the hints and the reasons for ending a session.
my @messages = grep { !/^invalid |must not be null/ }
  map { slurp_file($_) =~ s/ereport\(DEBUG.*?;//sgr =~ /\berrmsg(?:_internal)?\(\s*"((?:[^"\\]|\\.)*)"/g } glob 'src/*/*.c';
my $report = slurp_file('src/limit/report.c');
my @reasons = $report =~ /"[^"\n]*(because [^"\n]*(?:memory|limit)[^"\n]*)"/g;
my @hints = ($report =~ s/^aa_describe_repeated_refusal.*//msr) =~ /"(?:%s )?((?!The %s|Retry)[A-Z][a-z]+ [^"\n]*\.)"/g;
my @quoted = map { s/^out of memory: //r } slurp_file('docs/troubleshooting.md') =~ s/^```.*?^```//msgr =~ /`([^`\n]+)`/g;

# Does the page quote at least two words of it in a row, or all that it has?
sub is_explained
{
	my $text = $_[0] =~ s/^out of memory: //r =~ s/\\"/"/gr;
	my $pattern = quotemeta($text) =~ s/\\%[sdm]/.*/gr;

	return grep { /^$pattern$/ || /\w \w/ && $_ ne 'out of memory' && index($text, s/ \.\.\.$//r) >= 0 } @quoted;
}

for ([ messages => 25, @messages ], [ 'reasons for ending a session' => 2, @reasons ], [ hints => 9, @hints ])
{
	my ($what, $least, @texts) = @$_;

	cmp_ok(scalar @texts, '>', $least, "there are $what to look for");
	is(join("\n", grep { !is_explained($_) } @texts), '', 'the troubleshooting page explains each');
}

my $reference = slurp_file('docs/reference.md');
my %named = map { $_ => 1 } map { /[\w.]+/g } $reference =~ /`([^`\n]+)`/g;
$node = start_node('names');
my @names = split /\n/, session($node)->value(<<'SQL');
SELECT unnest(proname::text || proargnames) FROM pg_proc WHERE pronamespace = 'aset_alt'::regnamespace
UNION SELECT unnest(ARRAY[relname, attname]) FROM pg_class c JOIN pg_attribute ON attrelid = c.oid WHERE relnamespace = 'aset_alt'::regnamespace
UNION SELECT name FROM pg_settings WHERE name LIKE 'aset\_alt.%'
SQL
cmp_ok(scalar @names, '>', 100, 'there are names to look for');
is(join(' ', grep { !$named{$_} } @names), '', 'every function, argument, column and setting is in the reference');
done_testing();

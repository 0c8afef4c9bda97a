# Who may choose a group and a priority, and how the list of limits is read.
# LIST_SEED and LIST_INPUTS vary the random lists.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Turns;
use PostgreSQL::Test::Utils;
use Test::More;

my $list = 'reports=30MB, web=20MB';
my $node = start_node('main', "aset_alt.group_limits = '$list'", 'restart_after_crash = on');
my $admin = set_up_turns($node);

$admin->value(<<'SQL');
CREATE ROLE analyst LOGIN;
ALTER ROLE analyst SET aset_alt.group_name = reports;
ALTER ROLE analyst SET aset_alt.priority = low;
GRANT CREATE ON SCHEMA public TO analyst;
CREATE ROLE visitor;
CREATE ROLE trusted;
CREATE ROLE gateway LOGIN NOINHERIT IN ROLE visitor, trusted;
GRANT SET ON PARAMETER aset_alt.group_name, aset_alt.priority TO gateway, trusted;
CREATE FUNCTION standing() RETURNS text LANGUAGE sql SECURITY DEFINER
  AS 'SELECT concat_ws(''/'', group_name, priority) FROM aset_alt.backends WHERE pid = pg_backend_pid()';
CREATE FUNCTION lifted() RETURNS text IMMUTABLE LANGUAGE sql SECURITY DEFINER
  SET aset_alt.group_name = '' SET aset_alt.priority = high SET aset_alt.enforce = off AS 'SELECT standing() || take(40)';
CREATE DOMAIN checked AS int CHECK (lifted() <> VALUE::text);
CREATE FUNCTION moved() RETURNS text LANGUAGE sql SECURITY DEFINER
  SET aset_alt.group_name = web SET aset_alt.priority = high AS 'SELECT standing()';
CREATE FUNCTION humble() RETURNS text LANGUAGE sql SET aset_alt.priority = low AS 'SELECT standing()';
SQL
sub log_in { return AsetAlt::Session->new($node, user => @_); }
sub standing { return $_[0]->value('SELECT standing()'); }

my $s = log_in('analyst');
is(about($s, 'group_name, priority'), 'reports|low', "a role's settings hold from its login");
is($s->simple($_)->{sqlstate}, '42501', "it may not $_")
  for "SET aset_alt.group_name = ''", 'RESET aset_alt.group_name', 'SET aset_alt.priority = high', 'SET aset_alt.enforce = off',
  "SELECT set_config('aset_alt.priority', 'normal', true)", 'ALTER ROLE analyst RESET aset_alt.group_name',
  "CREATE FUNCTION own() RETURNS int LANGUAGE sql SET aset_alt.group_name = '' AS 'SELECT 1'";
eval { log_in('analyst', options => '-c aset_alt.group_name=') };
like($@, qr/permission denied/, "nor use its connection's options");
$s->value($_) for 'RESET ALL', 'DISCARD ALL', 'ALTER ROLE analyst RESET ALL';
is(standing($s) . ' ' . standing(log_in('analyst')), 'reports/low reports/low', 'resetting everything changes nothing');
is_refused($s->simple('SELECT lifted()'), 'group_limits', "a function's SET clause does not lift its limit");
is_refused($s->simple("SELECT '{1}'::checked[]"), 'group_limits', 'not while a literal is read');
$s->send_call($admin->value("SELECT 'lifted'::regproc::oid"));
is_refused($s->receive, 'group_limits', 'nor in a fast-path call');
$s->parse('p', 'SELECT lifted()');
$s->send_raw("B\0p\0" . "\0" x 6, 'E' . "\0" x 5, 'S');
is_refused($s->receive, 'group_limits', 'nor while a prepared statement is planned');
is($s->value('SELECT moved()'), 'reports/low', 'nor move it, nor raise its priority');
is(log_in('gateway')->value('SELECT moved(), humble(), standing()'), 'web/normal|low|normal', 'it can only make the terms stricter');

$s = log_in('gateway');
$s->value("BEGIN; SELECT set_config('aset_alt.group_name', 'web', true), set_config('aset_alt.priority', 'low', true), set_config('role', 'visitor', true)");
$s->value('RESET ALL');
is(standing($s), 'web/low', 'a role cannot undo what its login has set for the transaction');
is_refused($s->extended('SELECT take(25)'), 'group_limits', 'and is held to that limit');
$s->value('ROLLBACK');
is(standing($s) . ' ' . $s->value('SELECT take(25)'), 'normal 25', 'until the transaction ends');
is($s->value('BEGIN; SET LOCAL ROLE trusted; SET LOCAL aset_alt.group_name = web; SET LOCAL aset_alt.priority = high; SELECT standing(); COMMIT; SELECT standing()'),
	"web/high\nnormal", 'a role with the grant can set them itself');
for my $command ('RESET ALL', 'DISCARD ALL')
{
	$s->value($_) for 'SET aset_alt.group_name = web', 'SET aset_alt.priority = high', $command;
	is(standing($s), 'normal', "$command resets them for one who may");
}
$s->value('BEGIN');
reconfigure('aset_alt.priority', 'high');
eventually(sub { $s->value('SELECT current_setting(\'aset_alt.priority\'), standing()') =~ /^high\|(.*)/ and is($1, 'high', 'a reload needs no later statement') },
	'even inside a transaction');
$s->value('COMMIT');
reconfigure('aset_alt.priority', 'normal');
is($s->simple("SET aset_alt.group_name = '$_'")->{sqlstate}, '22023', "\"$_\" is no name") for 'a b', 'a=b', "\xc3\xa9", 'x' x 64;

# There are entries for about 1,100 groups.
$s->value("SET aset_alt.group_name = tenant$_") for 1 .. 1500;
is($admin->value("SELECT string_agg(name || ':' || refusals, ' ' ORDER BY name) FROM aset_alt.groups"), 'reports:4 tenant1500:0 web:1',
	'names that are no longer used make room, and listed groups keep their counters');

sub in_force { return $admin->value("SELECT string_agg(name || '=' || coalesce(limit_bytes, 0) / 1024, ',') FROM aset_alt.groups WHERE name !~ '^tenant'"); }

# Returns where the server finds a mistake, or 0.
sub mistake_in
{
	my $result = $admin->simple("ALTER SYSTEM SET aset_alt.group_limits = \$list\$$_[0]\$list\$");

	return 0 unless $result->{sqlstate};
	return "$result->{sqlstate} $result->{detail}" =~ /^22023 There is a mistake at character (\d+)\. \S.*\.$/ ? $1 : $result->{message};
}

my %mistakes = ('a' => 2, 'a=' => 3, '=1GB' => 1, 'a=1GB,' => 7, 'a=1GB,,b=1GB' => 7, 'a=1GB b=1GB' => 3, 'a=1GB, a=2GB' => 8, 'a=1gb' => 3, 'a=-1' => 3,
	'a=1023kB' => 3, 'a=1B' => 3, 'a=9999TB' => 3, 'a b=1GB' => 3, 'a:1GB' => 2, "a=1GB, b\xc3\xa9=1GB" => 9, 'x' x 64 . '=1GB' => 1);
is(mistake_in($_), $mistakes{$_}, "the mistake in \"$_\" is found") for sort keys %mistakes;
my $longest = join ',', map { "g$_=0" } 1 .. 1000;
is(mistake_in($longest) . ' ' . mistake_in("$longest,more=0"), '0 ' . (length($longest) + 2), 'a thousand groups can be listed');

$admin->value('ALTER SYSTEM RESET aset_alt.group_limits');
$node->append_conf('postgresql.conf', "aset_alt.group_limits = 'reports=1GB, web'");
my $offset = -s $node->logfile;
$node->reload;
$node->wait_for_log(qr/mistake at character 17/, $offset);
is(in_force(), 'reports=30720,web=20480', 'after a reload of a malformed list, the old one is in force');
is_refused(log_in('analyst')->simple('SELECT take(40)'), 'group_limits', 'also for a new session');

# The same grammar, written another way.  Returns the place of the mistake or 0, and the entries.
sub model
{
	my ($text) = @_;
	my %unit = ('' => 1, kB => 1, MB => 1024, GB => 1024**2);
	my (%seen, @entries);

	return 0 if $text =~ /^[ \t]*$/;
	while (1)
	{
		$text =~ /\G[ \t]*([A-Za-z0-9_.-]*)/gc;
		my ($name, $start) = ($1, $-[1] + 1);
		return pos($text) + 1 if substr($text, pos $text, 1) =~ /[^=, \t]/;
		return $start if $name eq '' || length $name > 63 || $seen{$name}++;
		$text =~ /\G[ \t]*(=?)[ \t]*([^,]*)(,?)/gc;
		my ($equals, $size, $comma, @at) = ($1, $2, $3, @-);
		return $at[1] + 1 unless $equals;
		my $kb = $size =~ /^(\d+)[ \t]*(kB|MB|GB|)[ \t]*$/ ? $1 * $unit{$2} : -1;
		return $at[2] + 1 if $kb != 0 && $kb < 1024 || $kb >= 2**31;
		push @entries, "$name=$kb";
		return (0, @entries) unless $comma;
	}
}

wait_until(sub { $admin->value('SELECT count(pg_terminate_backend(pid)) FROM aset_alt.backends WHERE group_name IS NOT NULL') == 0 }, 'no group has members');
srand($ENV{LIST_SEED} || 1);
sub any_of { return $_[ rand @_ ]; }
my (@wrong, %count);
for (1 .. $ENV{LIST_INPUTS} || 1500)
{
	my @parts = map { (any_of('a', 'Web', 'w_2', 'y' x 63), '=', any_of(1, 64, 2047, 4096), any_of('', 'kB', 'MB', 'GB'), ',') } 0 .. rand 3;

	pop @parts;
	splice @parts, rand @parts + 1, rand 2, any_of('', ' ', ' ', "\t", ',', '=', '7', 'q', 'MB', '"', '%s', "\xc3\xa9", 'z' x 200) for 1 .. rand 4;
	my $text = join '', @parts;
	my ($place, @entries) = model($text);
	my $found = mistake_in($text);

	push @wrong, "\"$text\": $found instead of $place" if $found ne $place;
	next if $count{ $place ? 'bad' : 'good' }++ >= 15 || $place;
	reconfigure('aset_alt.group_limits', $text);
	push @wrong, "\"$text\" is read as " . in_force() if in_force() ne join ',', @entries;
}
is(join("\n", @wrong), '', 'random lists are read as the model reads them');
cmp_ok($count{$_}, '>', 100, "many were $_") for qw(good bad);
no_crash($node);

reconfigure('aset_alt.group_limits', $list);
$s = log_in('analyst');
$offset = -s $node->logfile;
kill 'KILL', $s->pid;
$node->wait_for_log(qr/ready to accept connections/, $offset);
is_refused(log_in('analyst')->simple('SELECT take(40)'), 'group_limits', 'the list is in force after a crash');

done_testing();

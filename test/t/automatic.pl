# cluster_limit = -1, with folders of plain files for control groups.
use strict;
use warnings;

use AsetAlt;
use File::Path qw(make_path);
use PostgreSQL::Test::Utils;
use Test::More;

my $root = PostgreSQL::Test::Utils::tempdir() =~ s{^(?!/)}{$ENV{PWD}/}r;
my $GB = 1024 * $MB;

# A reader must never find the file empty.
sub set_file
{
	my ($path, $value) = @_;

	make_path("$root/$path" =~ s{/[^/]*$}{}r);
	append_to_file("$root/new", "$value\n");
	rename "$root/new", "$root/$path" or die $!;
	return;
}

set_file('pod/box/memory.max', $GB);
my $node = start_node('main', 'shared_buffers = 256MB', 'max_connections = 100', 'huge_pages = off',
	'aset_alt.cluster_limit = -1', "aset_alt.cgroup_path = '$root/pod/box'");
my $s = session($node);

sub limit { return $s->value('SELECT limit_bytes FROM aset_alt.cluster'); }

# Makes a change, and passes when the log has this.  Returns the limit then.
sub after
{
	my ($change, $pattern, $name) = @_;
	my $offset = -s $node->logfile;

	$change->();
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	eventually(sub { $s->value('SELECT 1'); slurp_file($node->logfile, $offset) =~ $pattern }, $name);
	return limit();
}

sub reload_with
{
	my ($setting, $value) = @_;
	return sub { $s->value($_) for "ALTER SYSTEM SET aset_alt.$setting = '$value'", 'SELECT pg_reload_conf()' };
}

my $first = limit();
ok($first >= 400 * $MB && $first <= 740 * $MB, 'a container of 1 GB leaves between 400 and 740 MB') or diag $first;
my ($logged, $shared, $reserve) = slurp_file($node->logfile) =~
  m{cluster_limit is (\d+) MB\n.*That is 1024 MB from "\Q$root\E/pod/box/memory.max", less (\d+) MB of shared memory and a reserve of (\d+) MB};
is($logged * $MB, $first, 'the log tells the figure');
cmp_ok(abs(1024 - $logged - $shared - $reserve), '<=', 1, 'and the parts that it came from');
cmp_ok(abs($shared - $s->value('SHOW shared_memory_size') =~ s/MB//r), '<=', 1, 'shared memory is as the server has it');
is($s->value('SHOW aset_alt.cluster_limit'), -1, 'the setting stays as it was set');
my $large = "SELECT client_grow(1, 800 * $MB)";
is_refused($s->simple($large), 'cluster_limit', 'the limit is in force');

cmp_ok(after(sub { set_file('pod/box/memory.max', 2 * $GB) }, qr/That is 2048 MB/, 'a resize is followed with no reload'),
	'>', $first + 600 * $MB, 'and raises the limit');
is($s->simple($large)->{message}, '', 'for sessions that were already there');
is(after(sub { set_file('pod/box/memory.high', $GB) }, qr{from "[^"]*/box/memory.high"}, 'memory.high counts'), $first, 'like memory.max');
is(after(sub { set_file('pod/memory.max', $GB / 2) }, qr{512 MB from "[^"]*/pod/memory.max"}, "so does an ancestor's file") < $first, 1, 'if it is lower');
cmp_ok(after(sub { set_file('pod/memory.max', $GB / 4) }, qr/WARNING:  shared memory leaves too little of 256 MB/, 'too small a size is told'),
	'>', 0, 'and leaves a limit');

set_file('old/memory.limit_in_bytes', $GB);
set_file('old/box/memory.limit_in_bytes', '9223372036854771712');
is(after(reload_with(cgroup_path => "$root/old/box/"), qr{from "[^"]*/old/memory.limit_in_bytes"}, 'version 1 is read, after a reload'), $first, 'to the same effect');

set_file('hidden/memory.limit_in_bytes', 2 * $GB);
set_file('hidden/memory.stat', "cache 0\nhierarchical_memory_limit $GB\nhierarchical_memsw_limit 1");
is(after(reload_with(cgroup_path => "$root/hidden"), qr{from "[^"]*/memory.stat"}, 'as is its bound from an ancestor that is out of sight'), $first, 'likewise');

set_file("open/$_", 'max') for qw(memory.max memory.high);
my $machine = after(reload_with(cgroup_path => "$root/open"), qr/from the machine's size/, 'no bound gives the size of the machine');
my ($total) = slurp_file('/proc/meminfo') =~ /^MemTotal:\s*(\d+)/m;
ok($machine > 0 && $machine < 0.9 * $total * 1024, 'less the reserve');

set_file('garbled/memory.max', '1 gigabyte');
make_path("$root/unreadable/memory.max");
for my $case ([ 'pod/missing', 'could not read file' ], [ 'unreadable', 'could not read file' ], [ 'garbled', 'file' ])
{
	my ($folder, $words) = @$case;
	is(after(reload_with(cgroup_path => "$root/$folder"), qr{WARNING:  $words "\Q$root/$folder\E/memory.max".*machine's size}s, "$folder: a WARNING names the file"),
		$machine, 'and the machine counts');
}
after(reload_with(cgroup_path => "$root/old"), qr/That is 1024 MB/, 'the file is back');
$s->value('SET client_min_messages = log');
my $offset = -s $node->logfile;
my @notices;
unlink "$root/old/memory.limit_in_bytes";
eventually(sub { push @notices, @{ $s->simple('SELECT 1')->{notices} }; slurp_file($node->logfile, $offset) =~ /WARNING:  could not read/ }, 'one that goes is told too');
is("@notices", '', 'but to no client');

after(reload_with(cgroup_path => ''), qr/cluster_limit is/, "the process's own group is found");
cmp_ok(limit(), '<=', $machine, 'and is no larger than the machine');
is($s->simple("ALTER SYSTEM SET aset_alt.$_")->{sqlstate}, '22023', "$_ is rejected") for "cgroup_path = 'relative'", 'cluster_limit = -2';

reload_with(cluster_limit => '300MB')->();
eventually(sub { limit() == 300 * $MB }, 'a fixed limit takes over');
after(reload_with(cluster_limit => -1), qr/cluster_limit is/, 'and -1 again');
no_session_ended($node);
no_crash($node);
done_testing();

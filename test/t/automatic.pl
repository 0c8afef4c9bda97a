# cluster_limit = -1, with folders of plain files for control groups.
use strict;
use warnings;

use AsetAlt;
use File::Path qw(make_path);
use PostgreSQL::Test::Utils;
use Test::More;

my $root = control_group();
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
like(slurp_file($node->logfile), qr{WARNING:  could not read file "\Q$root\E/pod/box/memory.stat"}, 'that it is an estimate is a WARNING');
is($s->value('SELECT measured, kernel_bytes, other_bytes FROM aset_alt.cluster'), 'f||', 'and shows in the view');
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
is($s->value('SELECT size_source, measured FROM aset_alt.cluster'), 'machine|t', 'and what is in use');

# With memory.stat, what is in use comes off the limit.  The figures are in MB.
sub set_stat
{
	my ($folder, %figures) = @_;
	return set_file("$folder/memory.stat", join "\n", map { "$_ " . $figures{$_} * $MB } sort keys %figures);
}

sub parts
{
	return map { $_ / $MB } split /\|/, $s->value('SELECT limit_bytes, kernel_bytes, tmpfs_bytes, other_bytes,'
		  . ' size_bytes - limit_bytes - fixed_shared_bytes - kernel_bytes - tmpfs_bytes - other_bytes - reserve_bytes FROM aset_alt.cluster');
}

# The server's own memory is part of a real group's figures, so these are rough.
sub has_parts
{
	my ($name, @expected) = @_;
	my @found = parts();

	local $Test::Builder::Level = $Test::Builder::Level + 1;
	return ok(!grep({ abs($found[$_] - $expected[$_]) > 60 } keys @expected) && $found[4] == 0, $name) || diag "@found";
}

set_file('real/box/memory.max', $GB);
set_stat('real/box', anon => 0, shmem => 0, file => 900, kernel => 100, slab_reclaimable => 100);
my $measured = after(reload_with(cgroup_path => "$root/real/box"), qr/That is 1024 MB.* in other use/, 'memory.stat is read') / $MB;
is($s->simple("SELECT client_grow(1, 600 * $MB)")->{message}, '', 'a statement can then hold 600 MB, since caches do not count');
for my $case ([ 'a neighbour', anon => 3 ], [ 'tmpfs', shmem => 2 ], [ 'page tables', pagetables => 1 ], [ "the kernel's sum", kernel => 1 ], [ 'huge pages', hugetlb => 3 ])
{
	my ($name, $figure, $column) = @$case;

	set_stat('real/box', anon => 0, shmem => 0, $figure => 315);
	has_parts("$name comes off the limit", $measured - 300, map { $_ == $column ? 315 : 0 } 1 .. 3);
}
is_refused($s->simple("SELECT client_grow(1, 400 * $MB)"), 'cluster_limit', 'which is in force');
set_stat('real/box', anon => 0, shmem => 0);
is($s->simple("SELECT client_grow(1, 400 * $MB)")->{message}, '', 'and rises again at once');

set_file('real/memory.max', 2 * $GB);
set_stat('real', anon => 1024 + 315, shmem => 0);
has_parts('a larger ancestor counts if it has less room', $measured - 360, 0, 0, 1024 + 315);

set_file('real1/memory.limit_in_bytes', $GB);
set_stat('real1', rss => 0, total_rss => 210, total_shmem => 105, total_cache => 500);
after(reload_with(cgroup_path => "$root/real1"), qr/That is 1024 MB.* in other use/, "version 1's memory.stat is read");
has_parts('to the same effect', $measured - 300, 0, 105, 210);

for my $text ('', 'anon 5', "anon x\nshmem 0", "anon -1\nshmem 0", "anon 99999999999999999999\nshmem 0")
{
	set_stat('real1', total_rss => 0, total_shmem => 0);
	wait_until(sub { $s->value('SELECT measured FROM aset_alt.cluster') eq 't' }, 'the file is sound');
	set_file('real1/memory.stat', $text);
	is(limit(), $first, 'a malformed memory.stat gives the estimate');
}
eventually(sub { slurp_file($node->logfile) =~ m{WARNING:  file "\Q$root\E/real1/memory.stat" holds no} }, 'and a WARNING');

set_file('garbled/memory.max', '1 gigabyte');
make_path("$root/unreadable/memory.max");
for my $case ([ 'pod/missing', 'could not read file' ], [ 'unreadable', 'could not read file' ], [ 'garbled', 'file' ])
{
	my ($folder, $words) = @$case;
	my $offset = -s $node->logfile;
	after(reload_with(cgroup_path => "$root/$folder"), qr{WARNING:  $words "\Q$root/$folder\E/memory.max".*machine's size}s, "$folder: a WARNING names the file");
	cmp_ok(limit(), '<', 0.8 * $total * 1024, 'and the estimate for the machine counts');
	is(scalar(() = slurp_file($node->logfile, $offset) =~ /WARNING/g), 1, 'with no further WARNING');
}
after(reload_with(cgroup_path => "$root/old"), qr/That is 1024 MB/, 'the file is back');
$s->value('SET client_min_messages = log');
my $offset = -s $node->logfile;
my @notices;
unlink "$root/old/memory.limit_in_bytes";
eventually(sub { push @notices, @{ $s->simple('SELECT 1')->{notices} }; slurp_file($node->logfile, $offset) =~ /WARNING:  could not read/ }, 'one that goes is told too');
is("@notices", '', 'but to no client');

after(reload_with(cgroup_path => ''), qr/cluster_limit is/, "the process's own group is found");
cmp_ok(limit(), '<', 0.9 * $total * 1024, 'and is no larger than the machine');
is($s->simple("ALTER SYSTEM SET aset_alt.$_")->{sqlstate}, '22023', "$_ is rejected") for "cgroup_path = 'relative'", 'cluster_limit = -2';

reload_with(cluster_limit => '300MB')->();
eventually(sub { limit() == 300 * $MB }, 'a fixed limit takes over');
after(reload_with(cluster_limit => -1), qr/cluster_limit is/, 'and -1 again');
no_session_ended($node);
no_crash($node);
done_testing();

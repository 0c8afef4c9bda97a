# Temporary files on tmpfs count against the container, and their owner pays.
use strict;
use warnings;

use AsetAlt;
use File::Find;
use File::Temp;
use List::Util qw(max min);
use PostgreSQL::Test::Utils;
use Test::More;

my ($room) = run_command([ qw(df --output=avail -B1 -t tmpfs /dev/shm) ]);
plan skip_all => 'no room in /dev/shm' if ($room =~ /(\d+)/ ? $1 : 0) < 400 * $MB;

my $space = File::Temp->newdir(DIR => '/dev/shm');
my $folder = control_group(200 * $MB);
my $node = start_node('main', 'aset_alt.cluster_limit = -1', "aset_alt.cgroup_path = '$folder'", 'aset_alt.spill = on', 'aset_alt.count_all = on',
	'shared_buffers = 16MB');
my $admin = session($node);
my $advice = "SELECT severity, reason FROM aset_alt.advise() WHERE reason ~ 'tmpfs' AND reason ~ 'pg_tblspc'";

is($admin->value($advice), '', 'advise() has nothing against a disk');
$admin->value("CREATE TABLESPACE memory LOCATION '$space'");
like($admin->value($advice), qr/^warning\|The folder "pg_tblspc\/\d+\/PG_[^"]*" .* is on tmpfs/, 'and warns of tmpfs');

sub on_tmpfs
{
	my $bytes = 0;

	no warnings 'File::Find';
	find({ wanted => sub { $bytes += 512 * ((lstat)[12] // 0) }, no_chdir => 1 }, "$space");
	return $bytes;
}

sub rows { return "(SELECT i, repeat(md5(i::text), 30) AS filler FROM (SELECT generate_series(1, $_[0] * 1000) i) g) r"; }
sub writer { return session($node, 'SET temp_tablespaces = memory', @_); }

$admin->value('CREATE UNLOGGED TABLE big AS SELECT * FROM ' . rows(200));
my %writers = (
	'a sort' => [ 'SELECT count(filler) FROM (SELECT * FROM big ORDER BY -i OFFSET 0) s', 'SET work_mem = "1GB"', 'SET max_parallel_workers_per_gather = 0' ],
	'a sort that writes its run with no check' => [ 'SELECT count(filler) FROM (SELECT * FROM big ORDER BY -i OFFSET 0) s',
		'SET work_mem = "95MB"', 'SET max_parallel_workers_per_gather = 0', 'SET aset_alt.spill = off' ],
	'a tuple store with no memory to speak of' => [ 'WITH c AS MATERIALIZED (SELECT * FROM big) SELECT count(*) FROM c, (SELECT FROM c LIMIT 1) d', 'SET work_mem = "64kB"' ],
	'a parallel hash join' => [ 'SELECT max(a.filler || b.filler) FROM big a JOIN big b USING (i)', 'SET enable_mergejoin = off', 'SET parallel_setup_cost = 0' ],
	'a temporary table' => ['CREATE TEMP TABLE copied AS SELECT * FROM big']);
for my $limit ('-1', "'1GB'")
{
	$node->append_conf('postgresql.conf', "aset_alt.cluster_limit = $limit");
	$node->restart;
	for my $name ($limit eq '-1' ? sort keys %writers : 'a temporary table')
	{
		my ($sql, @settings) = @{ $writers{$name} };
		my $s = writer(@settings);
		my $peak = 0;

		# Memory can move to the files between two readings.
		$s->send_simple($sql);
		$peak = max($peak, min(rss_anon($s->pid) + on_tmpfs(), on_tmpfs() + rss_anon($s->pid))) until $s->has_answered(0.005);
		my $result = $s->receive;
		like("$result->{severity} $result->{sqlstate} $result->{message}", qr/^ERROR 53200 .*temporary files on tmpfs/, "cluster_limit = $limit: $name is refused");
		cmp_ok($peak, '<', 180 * $MB, 'before the container is full');
		is($s->simple("SELECT client_grow(60, $MB)")->{message}, '', 'and the session has its room again');
	}
}

$node->append_conf('postgresql.conf', 'aset_alt.cluster_limit = -1');
$node->restart;
$admin = session($node);
my $limit = $admin->value('SELECT limit_bytes FROM aset_alt.cluster');
my $holder = writer('CREATE TEMP TABLE kept AS SELECT * FROM ' . rows(50));
eventually(sub { $admin->value('SELECT tmpfs_bytes FROM aset_alt.backends WHERE pid = ' . $holder->pid) > 40 * $MB }, 'files that fit are shown for their owner');
is($admin->value("SELECT abs($limit - limit_bytes - tmpfs_bytes) <= $MB AND tmpfs_bytes > 40 * $MB FROM aset_alt.cluster"), 't', 'and come off the limit');
undef $holder;
eventually(sub { $admin->value('SELECT limit_bytes FROM aset_alt.cluster') == $limit }, 'until they are gone');
is(session($node)->value($writers{'a sort'}[0]), 200000, 'on a disk the sort finishes');

no_session_ended($node);
no_crash($node);
$node->stop;
done_testing();

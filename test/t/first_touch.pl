# What a new backend costs the kernel: pages are populated just ahead of their
# use, a repeated statement finds them again, and patching the C library leaves
# fork() no more mappings to copy.
use strict;
use warnings;

use AsetAlt;
use List::Util qw(max sum0);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', 'aset_alt.count_all = on');
my $libdir = session($node)->value("SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'");

# The growth of RssAnon with 2 MB of small chunks, and the sizes that were populated.
sub grow_with
{
	local %ENV = (%ENV, LD_PRELOAD => "$libdir/populate.so", @_);
	$node->stop;
	$node->start;

	my $s = session($node, 'SELECT client_grow(1, 1)');
	my ($pid, $before) = ($s->pid, rss_anon($s->pid));
	my ($kb) = $s->value("SELECT client_grow(2048, 1000), pg_read_file('/proc/self/status')") =~ /^RssAnon:\s*(\d+)/m;

	return ($kb * 1024 - $before, slurp_file($node->logfile) =~ /^populate $pid (\d+)$/mg);
}

# An array grows by an eighth at a time, through the size from which blocks are whole pages.
my $faults = q{SELECT split_part(regexp_replace(pg_read_file('/proc/self/stat'), '.*\)', ''), ' ', 9)};
for my $step ('a[i] := i', 'a[i] := i; b[i] := i')
{
	for my $length (60_000, 100_000, 150_000, 200_000)
	{
		my $fill = "DO \$\$ DECLARE a int[]; b int[]; BEGIN FOR i IN 1..$length LOOP $step; END LOOP; END \$\$;";

		# In one message, so that the backend is never idle.
		my ($before, $after) = @{ session($node)->simple("$faults; $fill $fill $fill $fill $faults; $fill $fill $faults")->{rows} }[ -2, -1 ];
		cmp_ok($after - $before, '<', 64, "growing to $length by \"$step\" again faults hardly a page in");
	}
}

my ($grown, @populated) = grow_with();
cmp_ok(sum0(@populated), '>', $MB / 2, "a new backend's blocks are populated");
cmp_ok(max(@populated), '<', $MB, 'one by one');

# The postmaster may be the one to ask, and then its children know the answer.
my $offset = -s $node->logfile;
my ($grown_by_faults) = grow_with(OLD_KERNEL => 1);
my %requests;
$requests{$_}++ for slurp_file($node->logfile, $offset) =~ s/.*database system is shut down//sr =~ /^populate (\d+) /mg;
is(max(values %requests), 1, 'an old kernel is asked once');
cmp_ok($grown_by_faults, '>', 1.5 * $MB, 'and provides the memory all the same');
cmp_ok($grown, '<', $grown_by_faults + $MB / 2, 'populating takes hardly more');

sub libc_mappings { return scalar grep { /\/libc(-[\d.]+)?\.so/ } split /\n/, session($node)->value("SELECT pg_read_file('/proc/self/maps')"); }
my $patched = libc_mappings();
cmp_ok($patched, '>', 0, 'the C library is found among the mappings');
$node->append_conf('postgresql.conf', "shared_preload_libraries = ''");
$node->restart;
is($patched, libc_mappings(), 'the C library has as many mappings as on stock');

no_crash($node);
done_testing();

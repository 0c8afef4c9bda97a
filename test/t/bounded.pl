# The scripts of test/bounded keep the server within its limit; its README has the format.
use strict;
use warnings;

use AsetAlt;
use File::Basename;
use IPC::Run;
use List::Util qw(max sum0);
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(sleep);

my ($libraries) = run_command([ 'pg_config', '--pkglibdir' ]);

for my $file (glob 'test/bounded/*.sql')
{
  SKIP:
	{
		my $name = basename($file, '.sql');
		my $script = slurp_file($file);
		my ($setup, $work) = split /^-- work\n/m, $script;
		my ($needs) = $script =~ /^-- needs: (\w+?)u?$/m;
		my ($pattern) = $script =~ /^-- expect: (.*)/m;
		my ($container) = $script =~ /^-- container: (\d+)MB/m;
		my ($limit) = $script =~ /^-- conf: .*_limit=(\d+)MB/m;
		my @settings = $script =~ /^-- conf: (.*)/mg;

		skip "no $needs", 3 if $needs && !-e "$libraries/$needs.so";
		if ($container)
		{
			my $folder = control_group($container * $MB);

			push @settings, 'aset_alt.cluster_limit = -1', "aset_alt.cgroup_path = '$folder'";
		}

		# Only the newer minor releases have this setting, and want it.
		my ($known) = run_command([ 'postgres', '--describe-config' ]);
		@settings = grep { !/^output_plugin_libraries/ } @settings if $known !~ /^output_plugin_libraries/m;

		my $node = start_node($name, 'aset_alt.spill = on', 'aset_alt.count_all = on', 'shared_buffers = 128MB', 'work_mem = 1GB',
			'maintenance_work_mem = 1GB', @settings);
		my ($postmaster) = slurp_file($node->data_dir . '/postmaster.pid') =~ /^(\d+)/;
		my $private = sub { sum0(map { rss_anon($_) } split ' ', slurp_file("/proc/$postmaster/task/$postmaster/children")) };
		$node->safe_psql('postgres', $setup);
		append_to_file($node->basedir . '/work.sql', $work);

		local @ENV{qw(PGHOST PGPORT PGDATABASE)} = ($node->host, $node->port, 'postgres');
		my $peak = my $before = $private->();
		my $psql = IPC::Run::start([ qw(psql -XAtq -v VERBOSITY=verbose -f), $node->basedir . '/work.sql' ], '>&', \my $output,
			IPC::Run::timeout($PostgreSQL::Test::Utils::timeout_default));
		while ($psql->pumpable)
		{
			$psql->pump_nb;
			$peak = max($peak, $private->());
			sleep 0.002;
		}
		$psql->finish;

		my $shared = $node->safe_psql('postgres', 'SELECT fixed_shared_bytes FROM aset_alt.cluster');
		$output =~ s/\A\n+//;
		like($output, $pattern ? qr/$pattern/ : qr/^\z/, $name);
		cmp_ok($peak - $before, '<=', $container ? $container * $MB - $shared - $before : (1.1 * $limit + 12) * $MB, 'within bounds');
		note sprintf '%s: grew by %.0f MB', $name, ($peak - $before) / $MB;
		no_crash($node);
		$node->stop('immediate');
	}
}
done_testing();

# Runs the scripts of test/bounded, test/cliffs and test/finish, each on servers of
# its own.  test/bounded/README.md has their format.
package AsetAlt::Script;

use strict;
use warnings;

use AsetAlt;
use Exporter 'import';
use File::Basename;
use IPC::Run;
use List::Util qw(max sum0);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(sleep);

our @EXPORT = qw(check_scripts);

sub _read_script
{
	my ($file) = @_;
	my $text = slurp_file($file);
	my %script = (name => basename($file, '.sql'), settings => [ $text =~ /^-- conf: (.*)/mg ]);

	@script{qw(setup work)} = split /^-- work\n/m, $text;
	($script{needs}) = $text =~ /^-- needs: (\w+?)u?$/m;
	($script{pattern}) = $text =~ /^-- expect: (.*)/m;
	$script{container} = $1 * $MB if $text =~ /^-- container: (\d+)MB/m;
	$script{limit} = $1 * ($2 eq 'G' ? 1024 : 1) * $MB if $text =~ /^-- conf: .*_limit=(\d+)([MG])B/m;

	# Only the newer minor releases have this setting, and want it.
	my ($known) = run_command([ 'postgres', '--describe-config' ]);
	@{ $script{settings} } = grep { !/^output_plugin_libraries/ } @{ $script{settings} } if $known !~ /^output_plugin_libraries/m;
	return \%script;
}

# Runs a script on a server that is new.  Returns psql's "output", the
# server's private memory "before" the work and its "growth", and the bytes
# "written" to temporary files.
sub _run
{
	my ($script, $node) = @_;
	my ($postmaster) = slurp_file($node->data_dir . '/postmaster.pid') =~ /^(\d+)/;
	my $private = sub { sum0(map { rss_anon($_) } split ' ', slurp_file("/proc/$postmaster/task/$postmaster/children")) };

	$node->safe_psql('postgres', $script->{setup});
	append_to_file($node->basedir . '/work.sql', $script->{work});

	local @ENV{qw(PGHOST PGPORT PGDATABASE)} = ($node->host, $node->port, 'postgres');
	my $log_offset = -s $node->logfile;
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

	return { output => $output =~ s/\A\n+//r, before => $before, growth => $peak - $before, written => temporary_bytes($node, $log_offset) };
}

sub _start_with_library
{
	my ($script, $spill) = @_;
	my @settings = @{ $script->{settings} };

	push @settings, 'aset_alt.cluster_limit = -1', "aset_alt.cgroup_path = '" . control_group($script->{container}) . "'"
	  if $script->{container};
	return start_node("$script->{name}_spill_$spill", "aset_alt.spill = $spill", 'aset_alt.count_all = on', 'shared_buffers = 128MB',
		'work_mem = 1GB', 'maintenance_work_mem = 1GB', 'log_temp_files = 0', @settings);
}

sub _start_stock
{
	my ($script) = @_;

	return start_stock_node("$script->{name}_stock", 'shared_buffers = 128MB', grep { !/^aset_alt\./ } @{ $script->{settings} });
}

# Runs a script for comparison.  It must give no error, or two failures would agree.
sub _reference
{
	my ($script, $node, $where) = @_;
	my $run = _run($script, $node);

	$node->stop('immediate');
	unlike($run->{output}, qr/ERROR|FATAL/, "$script->{name} works $where");
	return $run;
}

sub _check
{
	my ($script, %options) = @_;
	my $name = $script->{name};
	my $node = _start_with_library($script, 'on');
	my $run = _run($script, $node);
	my $allowed =
	    $script->{container}
	  ? $script->{container} - $node->safe_psql('postgres', 'SELECT fixed_shared_bytes FROM aset_alt.cluster') - $run->{before}
	  : 1.1 * $script->{limit} + 12 * $MB;

	note sprintf '%s: grew by %.0f MB, wrote %.0f MB', $name, $run->{growth} / $MB, $run->{written} / $MB;
	cmp_ok($run->{growth}, '<=', $allowed, "$name stays within bounds");
	no_crash($node);
	$node->stop('immediate');

	if ($script->{pattern})
	{
		like($run->{output}, qr/$script->{pattern}/, "$name gives the expected output");
	}
	else
	{
		is($run->{output}, _reference($script, _start_stock($script), 'on stock')->{output}, "$name gives stock's output");
	}
	if ($options{fits})
	{
		my $unshared = _reference($script, _start_with_library($script, 'off'), 'with spill off');

		cmp_ok($run->{written}, '<=', $unshared->{written}, "$name writes no more than with spill off");
	}
	return;
}

# Judges each script of a folder.  The option "fits" says that their work fits in
# memory, so that spill must not make them write more to temporary files.  The option
# "except" names a script to leave out.
sub check_scripts
{
	my ($folder, %options) = @_;
	my ($libraries) = run_command([ 'pg_config', '--pkglibdir' ]);

	for my $script (grep { $_->{name} ne ($options{except} // '') } map { _read_script($_) } glob "$folder/*.sql")
	{
	  SKIP:
		{
			skip "no $script->{needs}", 1 if $script->{needs} && !-e "$libraries/$script->{needs}.so";
			_check($script, %options);
		}
	}
	return;
}

1;

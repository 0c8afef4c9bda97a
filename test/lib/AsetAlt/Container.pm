# A server in a control group of its own, inside the emulated machine of test/kernel.
# The test itself stays outside the group, and reads the kernel's figures from there.
# On a machine without groups, the container is the whole machine.
package AsetAlt::Container;

use strict;
use warnings;

use Carp;
use Exporter 'import';
use IO::Select;
use POSIX ();
use Time::HiRes qw(sleep time);

use AsetAlt::Session;

our @EXPORT = qw(slurp spew wait_until ending report sort_of $RUNAWAY $MODERATE_PACE $MB);
our $MB = 1024 * 1024;

# Megabytes a second, for a neighbour that the server must make room for.
our $MODERATE_PACE = 25;

# Asks for 10 GB that cannot spill.
our $RUNAWAY = "SELECT cardinality(array_agg(repeat('x', 100000))) FROM (SELECT generate_series(1, 100000)) s";

# A statement that sorts this many megabytes and returns their number.  Wide rows take
# few comparisons, which counts under emulation.
sub sort_of
{
	my ($megabytes) = @_;

	return "SELECT count(pad) / 64 FROM (SELECT repeat('x', 16300) AS pad
		FROM (SELECT generate_series(1, $megabytes * 64) AS i) s ORDER BY hashint4(i) OFFSET 0) s";
}

# This module changes sysctls and control groups, so it must not run anywhere else.
sub _version
{
	croak 'this runs only in the machine of scripts/kernel' if slurp('/proc/cmdline') !~ m{init=/test/kernel/init};
	return $ENV{CONTROL_GROUPS};
}

sub slurp
{
	my ($path) = @_;

	open my $file, '<', $path or return '';
	local $/;
	return <$file> // '';
}

sub spew
{
	my ($path, $text) = @_;

	open my $file, '>', $path or croak "cannot open $path: $!";
	syswrite $file, $text or croak "cannot write $path: $!";
	return;
}

sub wait_until
{
	my ($code, $what) = @_;
	my $deadline = time + $AsetAlt::Session::timeout;

	until ($code->())
	{
		croak "timed out waiting until $what" if time > $deadline;
		sleep 0.05;
	}
	return;
}

# How a statement ended: its rows, or its error.
sub ending
{
	my ($result) = @_;
	return $result->{sqlstate} ? "$result->{severity} $result->{sqlstate} $result->{message}" : "@{ $result->{rows} }";
}

# Prints the verdict on a test, which has passed if there are no faults.
sub report
{
	my ($name, @faults) = @_;

	print @faults ? 'not ok' : 'ok', " - $name\n", map { "#   $_\n" } map { split /\n/ } @faults;
	return;
}

# Options are a name, megabytes, buffers in megabytes, more settings, and "stock".
# Call start() next.
sub new
{
	my ($class, %options) = @_;
	my $self = bless { settings => [], %options, version => _version(), log => "/logs/$options{name}.log" }, $class;

	if ($self->{version} ne 'none')
	{
		$self->{group} = ($self->{version} eq 'v1' ? '/sys/fs/cgroup/memory/' : '/sys/fs/cgroup/') . $self->{name};
		mkdir $self->{group} or croak "cannot make $self->{group}: $!";
		spew("$self->{group}/" . ($self->{version} eq 'v1' ? 'memory.limit_in_bytes' : 'memory.max'), $self->{megabytes} * $MB);
	}
	$self->{earlier_kills} = 0;
	$self->{earlier_kills} = $self->kills;
	return $self;
}

# What AsetAlt::Session asks of a node.
sub host { return '/data'; }
sub port { return 5432; }

# Starts a program in the group, as the owner of the cluster, and returns its pid.
sub _spawn
{
	my ($self, $output, @command) = @_;
	my ($uid, $gid) = (stat '/data')[ 4, 5 ];
	my $pid = fork // croak "cannot fork: $!";

	return $pid if $pid != 0;
	eval {
		spew("$self->{group}/cgroup.procs", $$) if $self->{group};
		setpriority 0, 0, 0;
		POSIX::dup2(fileno $output, $_) for 1, 2;
		POSIX::setgid($gid) && POSIX::setuid($uid) && exec @command;
	};
	print "cannot run $command[0]: $! $@\n";
	POSIX::_exit(1);
}

# Starts the server with the README's set-up, and fills its shared buffers.
sub start
{
	my ($self) = @_;

	spew('/data/postgresql.conf', join "\n", $self->{stock} ? () : "include '/deploy/aset_alt.conf'",
		"listen_addresses = ''", "unix_socket_directories = '/data'", 'fsync = off', 'jit = off',
		"shared_buffers = $self->{buffers}MB", 'work_mem = 1GB', 'log_min_error_statement = panic', @{ $self->{settings} }, '');

	# A page of a file is charged to the group that reads it first.  The server must pay
	# for its own program, and lose it when the group is full, as in a real container.
	spew('/proc/sys/vm/drop_caches', 1);
	open my $log, '>>', $self->{log} or croak "cannot open $self->{log}: $!";
	$self->{postmaster} = $self->_spawn($log, qw(/bin/postgres -D /data));
	wait_until(
		sub {
			croak 'the server did not start' if waitpid $self->{postmaster}, POSIX::WNOHANG;
			return slurp($self->{log}) =~ /ready to accept connections/;
		},
		'the server has started');
	$self->session->value("SELECT pg_prewarm('filler', last_block => $self->{buffers} * 128)");
	return;
}

# A new session that has run these statements.
sub session
{
	my ($self, @statements) = @_;
	my $session = AsetAlt::Session->new($self, user => 'postgres', options => '-c client_min_messages=error');

	$session->value($_) for @statements;
	return $session;
}

# Makes the tablespace "in_memory", unless an earlier server of this machine has.
sub create_tmpfs_tablespace
{
	my ($self) = @_;

	return if !mkdir '/tmpfs/space';
	chown +(stat '/data')[ 4, 5 ], '/tmpfs/space';
	$self->session("CREATE TABLESPACE in_memory LOCATION '/tmpfs/space'", 'CHECKPOINT');
	return;
}

# Starts another process in the group, which grows by at most $pace megabytes a second.
sub start_neighbour
{
	my ($self, $megabytes, $pace) = @_;

	pipe $self->{from_neighbour}, my $output or croak "cannot make a pipe: $!";
	$self->{neighbour} = $self->_spawn($output, qw(/usr/bin/perl /test/kernel/neighbour.pl), $megabytes, $pace);
	return;
}

sub await_neighbour
{
	my ($self) = @_;

	IO::Select->new($self->{from_neighbour})->can_read($AsetAlt::Session::timeout) or croak 'the neighbour has stalled';
	(readline $self->{from_neighbour} // '') eq "full\n" or croak 'the neighbour has died';
	return;
}

sub stop_neighbour
{
	my ($self) = @_;
	my $pid = delete $self->{neighbour} or return;

	kill 'KILL', $pid;
	waitpid $pid, 0;
	return;
}

sub _figure
{
	my ($path, $name) = @_;

	slurp($path) =~ /^$name:?\s+(\d+)/m or croak "$path has no $name";
	return $1;
}

# How many processes the OOM killer has ended here.
sub kills
{
	my ($self) = @_;
	my $path = !$self->{group} ? '/proc/vmstat' : $self->{group} . ($self->{version} eq 'v1' ? '/memory.oom_control' : '/memory.events');

	return _figure($path, 'oom_kill') - $self->{earlier_kills};
}

# The container's size, less what the kernel cannot reclaim.
sub free_bytes
{
	my ($self) = @_;

	return _figure('/proc/meminfo', 'MemAvailable') * 1024 if !$self->{group};

	my %stat = split ' ', slurp("$self->{group}/memory.stat");
	my $held =
	    $self->{version} eq 'v1'
	  ? $stat{rss} + slurp("$self->{group}/memory.kmem.usage_in_bytes")
	  : $stat{anon} + $stat{kernel} - $stat{slab_reclaimable};
	return $self->{megabytes} * $MB - $stat{shmem} - $held;
}

sub private_bytes
{
	my ($self, $session) = @_;
	return _figure('/proc/' . $session->pid . '/status', 'RssAnon') * 1024;
}

# Returns each sign that the server has come to harm, or nothing.
sub harm
{
	my ($self) = @_;
	my @signs = slurp($self->{log}) =~ /^.*(?:terminated by signal|terminating any other active|PANIC|TRAP:).*/mg;

	push @signs, 'the kernel has killed ' . $self->kills . ' of its processes' if $self->kills;
	push @signs, "the server does not answer: $@" if !@signs && !eval { $self->session('SELECT count(*) FROM pg_class') };
	return @signs;
}

sub last_log_lines
{
	my ($self) = @_;
	my @lines = split /\n/, slurp($self->{log}) =~ s/.*?ready to accept connections\n//sr;

	return @lines > 10 ? @lines[ -10 .. -1 ] : @lines;
}

# Also ends a server that has stalled.
sub stop
{
	my ($self) = @_;
	my $pid = $self->{postmaster};

	$self->stop_neighbour;
	return if !$pid;

	# After a few seconds the postmaster kills those of its children that do not obey.
	kill 'QUIT', $pid;
	wait_until(sub { waitpid $pid, POSIX::WNOHANG }, 'the server has stopped');
	return;
}

1;

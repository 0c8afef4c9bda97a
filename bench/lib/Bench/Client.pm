# A connection to a server under test, and what /proc says of its backend.
#
# It speaks the simple query protocol itself.  pgbench shows neither results nor
# the backend's pid, and the time that DBD::Pg spends on each statement would
# dilute the differences on small ones.
package Bench::Client;

use strict;
use warnings FATAL => 'all';

use Exporter 'import';
use IO::Socket::UNIX;
use List::Util qw(max);
use POSIX ();
use Storable qw(fd_retrieve store_fd);
use Time::HiRes qw(CLOCK_MONOTONIC clock_gettime sleep);

our @EXPORT_OK = qw(is_control now pin_to_one_core postmaster_of restart slurp spawn);

sub options_for
{
	my ($memory) = @_;

	$memory = "$ENV{SCALE}GB" if $memory eq 'large';
	return $memory eq 'default' ? '' : "-c work_mem=$memory -c jit=off -c max_parallel_workers_per_gather=0";
}

sub now
{
	return clock_gettime(CLOCK_MONOTONIC);
}

sub slurp
{
	my ($path) = @_;
	open my $file, '<', $path or die "could not open $path: $!\n";
	local $/;
	return scalar <$file>;
}

# Run $body in a child process, passing it a function that sends a reference to
# the parent.  Returns a function that waits for the next one sent, and raises
# the child's error if it died instead.
sub spawn
{
	my ($body) = @_;
	pipe my $reader, my $writer or die "pipe: $!\n";
	my $pid = fork // die "fork: $!\n";
	if ($pid == 0)
	{
		my $send = sub { store_fd({ value => $_[0] }, $writer); $writer->flush };
		local $SIG{CHLD} = 'DEFAULT';
		close $reader;
		eval { $body->($send); 1 } or store_fd({ error => $@ }, $writer);
		close $writer;
		POSIX::_exit(0);
	}
	close $writer;
	return sub {
		my $message = fd_retrieve($reader);
		die $message->{error} if $message->{error};
		return $message->{value};
	};
}

# $memory is "large", "default" or a value of work_mem.
sub new
{
	my ($class, $server, $memory) = @_;
	my $socket = IO::Socket::UNIX->new(Peer => "$server->{host}/.s.PGSQL.$ENV{PGPORT}")
	  or die "$server->{name}: could not connect: $!\n";
	my $self = bless { name => $server->{name}, socket => $socket }, $class;
	$self->exchange('', pack 'n n (Z*)*', 3, 0, user => $ENV{PGUSER}, options => options_for($memory), '');
	return $self;
}

# Send a message and return the values of all rows up to ReadyForQuery.
sub exchange
{
	my ($self, $type, $body) = @_;
	my $socket = $self->{socket};
	my @values;
	print $socket $type, pack('N', 4 + length $body), $body;
	while (read $socket, my $header, 5)
	{
		($type, my $length) = unpack 'a N', $header;
		read $socket, $body, $length - 4;
		return @values if $type eq 'Z';
		if ($type eq 'D')
		{
			substr $body, 0, 2, '';
			while (length $body)
			{
				my $size = unpack 'l>', substr $body, 0, 4, '';
				push @values, $size < 0 ? 'NULL' : substr $body, 0, $size, '';
			}
		}
		elsif ($type eq 'K')
		{
			$self->{pid} = unpack 'N', $body;
		}
		elsif ($type eq 'E')
		{
			my %field = $body =~ /(.)([^\0]*)\0/gs;
			die "$self->{name}: $field{C} $field{M}\n";
		}
	}
	die "$self->{name}: the server closed the connection\n";
}

sub query
{
	my ($self, $sql) = @_;
	return $self->exchange('Q', "$sql\0");
}

# Waking an idle core costs more than a small statement does, and by an amount
# that depends on where the scheduler happens to put the two processes.
sub pin_to_one_core
{
	my @pids = @_;
	my ($core) = slurp('/proc/self/status') =~ /^Cpus_allowed_list:.*?(\d+)$/m;
	local $SIG{CHLD} = 'DEFAULT';
	for my $pid (@pids)
	{
		system("taskset -pc $core $pid >/dev/null") == 0 or die "could not pin process $pid\n";
	}
	return;
}

sub is_control
{
	my ($server) = @_;
	return $server->{name} eq 'control';
}

sub postmaster_of
{
	my ($server) = @_;
	return slurp("$server->{host}/postmaster.pid") =~ s/\n.*//sr;
}

# Where a start happens to put code and shared memory is worth a few percent to a
# short statement, and more to a new connection.  So each round has another.
sub restart
{
	my ($server) = @_;
	local $SIG{CHLD} = 'DEFAULT';
	system('bash', "$server->{host}.restart") == 0 or die "$server->{name}: could not restart\n";
	return;
}

sub faults
{
	my ($self) = @_;
	my @fields = split ' ', slurp("/proc/$self->{pid}/stat") =~ s/.*\)//sr;
	return $fields[7] + $fields[9];
}

# RssAnon in MB, now and at its peak.  The kernel keeps a high-water mark only
# of the sum of anonymous, file and shared pages.  The last two do not shrink,
# so taking them off is exact once a statement has run for the second time.
sub memory
{
	my ($self) = @_;
	my %kb = slurp("/proc/$self->{pid}/status") =~ /^(\w+):\s+(\d+) kB/mg;
	return {
		now => $kb{RssAnon} / 1024,
		peak => max($kb{RssAnon}, $kb{VmHWM} - $kb{RssFile} - $kb{RssShmem}) / 1024
	};
}

sub disconnect
{
	my ($self) = @_;
	print { $self->{socket} } pack 'a N', 'X', 4;
	close $self->{socket};
	return;
}

sub wait_for_exit
{
	my ($self) = @_;
	sleep 0.002 while -e "/proc/$self->{pid}";
	return;
}

# A backend takes a while to unmap its memory; keep that out of the next sample.
sub disconnect_and_wait
{
	my ($self) = @_;
	$self->disconnect;
	$self->wait_for_exit;
	return;
}

1;

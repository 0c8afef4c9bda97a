# A client that speaks the wire protocol itself.  Unlike psql it can use the
# extended protocol on every version, pipeline, and report each error field.
package AsetAlt::Session;

use strict;
use warnings;

use Carp;
use IO::Select;
use IO::Socket::UNIX;
use List::Util qw(max);
use Time::HiRes qw(time);

# Seconds to wait for an answer, as in the server's test modules.  The emulated
# machine of test/kernel does not have those.
our $timeout = $ENV{PG_TEST_TIMEOUT_DEFAULT} || 180;

sub new
{
	my ($class, $node, %options) = @_;
	my $socket =
	  IO::Socket::UNIX->new(Peer => $node->host . '/.s.PGSQL.' . ($options{port} // $node->port))
	  or croak "cannot connect: $!";
	my $self = bless { socket => $socket }, $class;
	my $startup = pack 'N (Z*)*', 3 << 16,
	  user => $options{user} // scalar getpwuid($>),
	  database => $options{database} // 'postgres',
	  options => $options{options} // '',
	  '';

	print $socket pack('N', 4 + length $startup), $startup;
	my $result = $self->receive;
	croak "cannot log in: $result->{message}" if $result->{sqlstate};
	return $self;
}

sub pid { return $_[0]{pid}; }
sub handle { return $_[0]{socket}; }

sub _message
{
	my ($type, $body) = @_;
	return $type . pack('N', 4 + length $body) . $body;
}

sub _executions
{
	my @statements = @_;
	return map { ("P\0$_\0\0\0", 'B' . "\0" x 8, 'E' . "\0" x 5) } @statements;
}

sub _read
{
	my ($self, $length) = @_;
	my $data = '';

	while (length $data < $length)
	{
		$self->has_answered($timeout)
		  or croak 'the server does not answer';
		sysread($self->{socket}, $data, $length - length $data, length $data)
		  or return;
	}
	return $data;
}

sub send_simple
{
	my ($self, $sql) = @_;
	return $self->send_raw("Q$sql\0");
}

# Parse, Bind and Execute each statement, with no Sync.
sub send_unsynced
{
	my ($self, @statements) = @_;
	return $self->send_raw(_executions(@statements));
}

# The same, and then Sync once.
sub send_extended
{
	my ($self, @statements) = @_;
	return $self->send_raw(_executions(@statements), 'S');
}

# A fast-path call, with its arguments and its result as text.
sub send_call
{
	my ($self, $oid, @arguments) = @_;
	return $self->send_raw('F' . pack('N n n', $oid, 0, scalar @arguments) . pack('(N/a*)*', @arguments) . pack 'n', 0);
}

# Send messages as they are, each a type followed by its body.
sub send_raw
{
	my ($self, @messages) = @_;

	# If the backend has gone, receive() says so.
	local $SIG{PIPE} = 'IGNORE';
	print { $self->{socket} } map { _message(unpack 'a a*', $_) } @messages;
	return;
}

# A signal, such as that of a child's exit, does not end the wait.
sub has_answered
{
	my ($self, $seconds) = @_;
	my $select = IO::Select->new($self->{socket});
	my $deadline = time + $seconds;

	until ($select->can_read(max(0, $deadline - time)))
	{
		return 0 if time >= $deadline;
	}
	return 1;
}

# The type and the body of the next message, or nothing if the connection is lost.
sub _next_message
{
	my ($self) = @_;
	my ($type, $length) = unpack 'a N', $self->_read(5) // return;

	return ($type, $self->_read($length - 4) // return);
}

# Reads so many rows of a result, and leaves the rest unread.
sub skip_rows
{
	my ($self, $count) = @_;

	while ($count > 0)
	{
		my ($type) = $self->_next_message;
		croak 'the result has too few rows' if ($type // 'Z') eq 'Z';
		$count-- if $type eq 'D';
	}
	return;
}

# Everything up to the next ReadyForQuery.  A lost connection is SQLSTATE 08006.
sub receive
{
	my ($self) = @_;
	my %result = (rows => [], notices => [], severity => '', sqlstate => '', message => '');

	while (my ($type, $body) = $self->_next_message)
	{
		return \%result if $type eq 'Z';
		$self->{pid} = unpack 'N', $body if $type eq 'K';
		push @{ $result{rows} }, substr $body, 4 if $type eq 'V';
		if ($type eq 'D')
		{
			my @values;
			for (my $at = 2; $at < length $body;)
			{
				my $size = unpack 'l>', substr $body, $at, 4;
				push @values, $size < 0 ? '' : substr $body, $at + 4, $size;
				$at += 4 + ($size < 0 ? 0 : $size);
			}
			push @{ $result{rows} }, join '|', @values;
		}
		next unless $type eq 'E' || $type eq 'N';

		my %field = $body =~ /([^\0])([^\0]*)\0/g;
		push @{ $result{notices} }, "$field{V}: $field{M}" if $type eq 'N';
		@result{qw(severity sqlstate message detail hint context)} = @field{qw(V C M D H W)}
		  if $type eq 'E';
	}
	@result{qw(sqlstate message)} = ('08006', 'connection lost')
	  unless $result{sqlstate};
	return \%result;
}

sub simple
{
	my ($self, $sql) = @_;
	$self->send_simple($sql);
	return $self->receive;
}

sub extended
{
	my ($self, @statements) = @_;
	$self->send_extended(@statements);
	return $self->receive;
}

# Prepare a named statement with Parse and Sync.
sub parse
{
	my ($self, $name, $sql) = @_;
	$self->send_raw("P$name\0$sql\0\0\0", 'S');
	return $self->receive;
}

# The rows of a statement that must succeed, as psql -At prints them.
sub value
{
	my ($self, $sql) = @_;
	my $result = $self->simple($sql);

	croak "$result->{sqlstate} $result->{message} in: " . substr $sql, 0, 200
	  if $result->{sqlstate};
	return join "\n", @{ $result->{rows} };
}

1;

# Usage: engine.pl
#
# Runs the image "aset_alt" with podman, under a memory limit and with podman's own
# seccomp profile and /dev/shm.  .ci/container puts both into the machine.
use strict;
use warnings;

use AsetAlt::Container;

$| = 1;

# The entrypoint runs initdb, which takes minutes under emulation.
$AsetAlt::Session::timeout *= 5;

my @podman = qw(/usr/bin/podman --storage-driver=vfs --cgroup-manager=cgroupfs --events-backend=none
  --runtime=/usr/bin/crun --conmon=/usr/bin/conmon);
my $orders = q{SELECT md5(string_agg(o::text, '' ORDER BY id)) FROM orders o};
my $rows;

# What AsetAlt::Session asks of a node.
sub host { return '/socket'; }
sub port { return 5432; }

sub session { return AsetAlt::Session->new(__PACKAGE__, user => 'postgres', database => 'shop'); }

sub podman
{
	open my $output, '-|', @podman, @_ or die "cannot run podman: $!\n";
	my $text = do { local $/; <$output> };
	close $output or die "podman @_ has failed\n";
	return $text;
}

sub ready_servers
{
	my ($name) = @_;

	return scalar(() = slurp("/logs/$name.log") =~ /database system is ready to accept connections/g);
}

sub await_servers
{
	my ($name, $count) = @_;
	my $pid = podman(qw(inspect --format {{.State.Pid}}), $name) + 0;

	wait_until(
		sub {
			-d "/proc/$pid" or die "the container has ended:\n" . substr(slurp("/logs/$name.log"), -1000);
			sleep 1;
			return ready_servers($name) >= $count;
		},
		'the server has started');
	return;
}

# The entrypoint starts one server for the init scripts, and then the real one.
sub first_start
{
	my ($name, $megabytes, @options) = @_;

	podman(
		qw(run --detach --pull=never --network=none --no-hosts --volume=/socket:/var/run/postgresql),
		qw(--env=POSTGRES_PASSWORD=unused --env=POSTGRES_DB=shop --env=POSTGRES_INITDB_ARGS=--no-sync),
		"--name=$name", "--memory=${megabytes}m", '--log-driver=k8s-file', "--log-opt=path=/logs/$name.log", @options,
		qw(localhost/aset_alt postgres -c listen_addresses= -c work_mem=1GB -c jit=off));
	await_servers($name, 2);
	return;
}

sub kills { return slurp('/proc/vmstat') =~ /^oom_kill (\d+)/m ? $1 : die "/proc/vmstat has no oom_kill\n"; }

sub expect
{
	my ($session, $sql, $pattern) = @_;
	my $ending = ending($session->simple($sql));

	$ending =~ $pattern or die "$sql\nended with: $ending\n";
	return;
}

# Returns what cluster_limit = -1 stands for.
sub limit_within
{
	my ($megabytes) = @_;
	my $session = session();

	expect($session, "SELECT format('%s %s %s', size_source, measured, size_bytes / $MB) FROM aset_alt.cluster",
		qr/^control group t $megabytes$/);
	my $limit = $session->value("SELECT limit_bytes / $MB FROM aset_alt.cluster");
	print "# a container of $megabytes MB has a limit of $limit MB\n";
	$limit > 0 && $limit < $megabytes - 128 or die "that leaves no room for 128 MB of shared buffers\n";
	return $limit;
}

sub test
{
	my ($title, $code) = @_;

	report("podman: $title", eval { $code->(); 1 } ? () : $@);
	return;
}

mkdir '/socket';
my $first_limit;

test 'cluster_limit = -1 follows --memory' => sub {
	first_start('first', 512);
	$first_limit = limit_within(512);
};

test 'a sort of 600 MB spills' => sub {
	my $session = session();

	expect($session, sort_of(600), qr/^600$/);
	expect($session, 'SELECT spilled_bytes > 0 FROM aset_alt.last_statement()', qr/^t$/);
};

test 'a runaway is refused, and its session goes on' => sub {
	my $session = session();

	expect($session, $RUNAWAY, qr/^ERROR 53200 .*aset_alt\.cluster_limit/);
	expect($session, 'SELECT 1', qr/^1$/);
};

test 'a dump given to a new container is there after a restart' => sub {
	session()->value('CREATE TABLE orders AS SELECT i AS id, md5(i::text) AS note FROM generate_series(1, 1000) i');
	$rows = session()->value($orders);
	spew('/dump.sql', podman(qw(exec first pg_dump -U postgres shop)));
	chmod 0644, '/dump.sql';
	podman(qw(stop --time=300 first));

	first_start('second', 768, '--volume=/dump.sql:/docker-entrypoint-initdb.d/dump.sql:ro');
	podman(qw(restart --time=300 second));
	await_servers('second', 3);
	expect(session(), $orders, qr/^$rows$/);
};

test 'a larger container has a larger limit' => sub {
	limit_within(768) > ($first_limit // die "the first is not known\n") + 128 or die "the limit has not followed\n";
};

test 'the kernel has killed nothing, and no server has crashed' => sub {
	kills() == 0 or die 'the kernel has killed ' . kills() . " processes\n";
	ready_servers('first') == 2 && ready_servers('second') == 3 or die "the servers did not start as often as they should\n";
};

# This shows that the limit is real, and that the test can see a kill.
test 'the kernel kills the same runaway without cluster_limit' => sub {
	my $session = session();

	$session->value($_) for 'ALTER SYSTEM SET aset_alt.cluster_limit = 0', 'SELECT pg_reload_conf()';
	wait_until(sub { $session->value('SHOW aset_alt.cluster_limit') eq '0' }, 'the setting is in force');
	$session->simple($RUNAWAY);
	kills() > 0 or die "the kernel has killed nothing\n";
};
print "done\n";

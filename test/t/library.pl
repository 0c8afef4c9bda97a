# count_all with a library that gets memory in every way, and takes failure badly.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use List::Util qw(max sum);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', 'aset_alt.count_all = on', 'restart_after_crash = on');
my $limit = "SET aset_alt.statement_limit = '32MB'";
my $bound = allowed_growth(32 * $MB);
my $bystander = session($node, 'CREATE TABLE kept (n int)');

sub counter { return $bystander->value("SELECT $_[0] FROM aset_alt.cluster"); }

sub is_stopped
{
	my ($s, $arguments, $severity, $setting) = @_;
	my $before = rss_anon($s->pid);

	$s->send_simple("INSERT INTO kept SELECT 1 FROM client_hoard(300, $arguments)");
	my $result = receive_with_peak($s);
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	is_refused($result, $setting // 'statement_limit', "$arguments is refused");
	is($result->{severity}, $severity, "with $severity");
	cmp_ok($result->{peak} - $before, '<=', $bound, 'within bounds');
	return;
}

my $s = session($node, $limit);
for my $way ("'malloc', 40", "'malloc', 100000", "'malloc', 200 * $MB", "'calloc'", "'realloc', 50000", "'aligned_alloc'",
	"'posix_memalign'", "'mmap', 65536", "'shared mmap', 65536", "place => 'thread'")
{
	is_stopped($s, $way, 'ERROR');
	is($s->value("SELECT client_hoard(15, $way)"), 't', 'less is granted, to the same session') unless $way =~ /200/;
}
is_stopped(session($node, $limit), "'touch later', $_", 'ERROR') for $MB, 50000;

# The library fills what it was promised after its refusal.  The monitor seldom
# looks in just that moment, and must not take it for further growth.
is(scalar(grep { session($node, $limit)->simple("SELECT client_hoard(300, 'touch later', 50000)")->{severity} ne 'ERROR' } 1 .. 40),
	0, 'memory that is touched late never costs the session');
is_stopped($s, "on_failure => 'ignore'", 'ERROR');
is_stopped($s, "piece => 1000000, on_failure => 'persist'", 'ERROR');
is_stopped($s, "on_failure => 'ignore', place => 'thread'", 'ERROR');
is_stopped($s, "place => '$_'", 'ERROR') for 'try block', 'subtransaction';
is_stopped($s, "on_failure => 'ignore', place => 'subtransaction'", 'ERROR');
is($s->simple('SELECT 1 / 0')->{sqlstate}, '22012', 'a later error is its own');
$s->value('SELECT client_hoard(20)');
cmp_ok($s->value('SELECT peak_bytes FROM aset_alt.last_statement()'), '>', 16 * $MB, "the statement's peak has a library's memory");
is($s->value(<<'SQL'), '', 'PL/pgSQL can catch the error and go on');
DO $$ BEGIN
	BEGIN PERFORM client_hoard(300); RAISE 'not refused'; EXCEPTION WHEN out_of_memory THEN NULL; END;
	ASSERT client_hoard(20);
END $$
SQL
is(session($node, $limit, 'SET aset_alt.count_all = off')->value('SELECT client_hoard(300)'), 't', 'without count_all nothing is refused');
is_stopped(session($node, "SET aset_alt.backend_limit = '32MB'"), "'malloc'", 'ERROR', 'backend_limit');

# Contexts and libraries share one budget, whichever comes first.
is_refused($s->simple("SELECT client_grow(20, $MB), client_hoard(20)"), 'statement_limit', 'contexts, then a library');
is_refused(session($node, $limit)->simple("SELECT client_hoard(20, keep => true), client_grow(20, $MB)"), 'statement_limit', 'a library, then contexts');
is(session($node, $limit, 'SET aset_alt.allocator = stock')->value("SELECT client_grow(28, $MB); SELECT client_grow(28000, 1000)"),
	"\n", "the server's own blocks count once");

my $ended = counter('sessions_ended');
my $beside_churn = 20;
my @deaths = ('abort', 'exit', '_exit', 'quick_exit', 'trap', 'null pointer', 'failed mapping');
for my $place (qw(query thread threads))
{
	is_stopped(session($node, $limit), "on_failure => '$_', place => '$place'", 'FATAL') for @deaths;
}

# The main thread can be anywhere when another dies, also in free() with the heap locked.
for (1 .. $beside_churn)
{
	is_refused(session($node, $limit)->simple("SELECT client_hoard(300, piece => 200 * $MB, on_failure => 'abort', place => 'beside churn')"),
		'statement_limit', "a thread's death ends the session while the main thread uses the heap");
}

# A library that asks again for ever comes to no check for interrupts.
my @retries = ("'malloc'", "'mmap', 65536", "place => 'thread'", "'mmap', 65536, place => 'threads'");
my @retrying = map { session($node, $limit) } @retries;
$retrying[$_]->send_simple("SELECT client_hoard(300, $retries[$_], on_failure => 'retry')") for keys @retries;
for my $i (keys @retries)
{
	my $result = $retrying[$i]->receive;

	like("$result->{severity} $result->{sqlstate}", qr/^FATAL 53200/, "retries of $retries[$i] end the session");
}

# Its thread can outlast the statement, as OpenBLAS's do, in a session that is idle or busy.
my ($idle, $busy) = map { session($node, 'CREATE TEMP TABLE scratch ()', $limit) } 1 .. 2;
$_->simple("SELECT client_hoard(300, piece => 200 * $MB, on_failure => 'retry', place => 'background')") for $idle, $busy;
my $last;
wait_until(sub { ($last = $busy->simple('SELECT 1'))->{severity} eq 'FATAL' }, 'the busy session has ended');
is_refused($_, 'statement_limit', 'a thread that keeps asking in the background ends its session') for $last, $idle->receive;
eventually(sub { !$bystander->value("SELECT count(*) FROM pg_class WHERE relname = 'scratch'") }, 'which drops its temporary tables');

# One that only waits, or waits for a thread that does, is ended when someone asks for that.
my @waits = ([ cancel => "'sleep and retry'" ], [ cancel => "'wait'" ], [ terminate => "'wait', place => 'thread'" ]);
for my $case (@waits)
{
	my ($signal, $reaction) = @$case;
	my $waiter = session($node, $limit);
	my $pid = $waiter->pid;

	$waiter->send_simple("SELECT client_hoard(300, on_failure => $reaction)");
	wait_until(sub { $bystander->value("SELECT refusals FROM aset_alt.backends WHERE pid = $pid") }, 'the library is refused');
	$bystander->value("SELECT pg_${signal}_backend($pid)");
	my $result = $waiter->receive;
	like("$result->{severity} $result->{sqlstate}", qr/^FATAL 53200/, "$reaction ends at pg_${signal}_backend()");
}
is_refused($s->simple("SELECT client_hoard(40, piece => 40 * $MB, on_failure => 'retry', place => 'lock')"),
	'statement_limit', 'under a lock it gets the memory in the end, and then the error');
eventually(sub { counter('sessions_ended') == $ended + 3 * @deaths + $beside_churn + @retries + 2 + @waits }, 'each of these has cost its own session only');
is($bystander->value('SELECT count(*) FROM kept'), 0, 'and nothing of a refused statement was committed');

is($s->value('SELECT client_unwind_like_jit(50)'), 50, "the unwinder's own requests do not unwind");
is($s->value('SELECT client_start_threads(32)'), 32, "threads' stacks do not count");
is($s->value("SELECT client_hoard(100, place => 'critical section')"), 't', 'nothing fails in a critical section');
for my $end (qw(COMMIT ROLLBACK))
{
	my $result = $s->simple("BEGIN; SELECT client_hoard(100, place => 'end of transaction'); $end");
	is("$result->{message}@{ $result->{notices} }", 'NOTICE: got it', "nor during $end");
}
is($s->simple(q{COPY (SELECT 1) TO PROGRAM 'perl -e "length(q(x) x (200_000_000 + <STDIN>)) or die"'})->{message}, '', 'a child program has no limit');

# The views show it with the setting on or off.
for my $setting (qw(on off))
{
	my $holder = session($node, "SET aset_alt.count_all = $setting", 'SELECT client_hoard(50, keep => true)');
	my $pid = $holder->pid;
	my ($outside, $current) = split /\|/, $bystander->value("SELECT outside_bytes, current_bytes FROM aset_alt.backends WHERE pid = $pid");

	cmp_ok(abs($outside - 51 * $MB), '<', 3 * $MB, "count_all = $setting: backends has the bytes");
	cmp_ok(abs($holder->value('SELECT outside_bytes FROM aset_alt.status()') - $outside), '<', 2 * $MB, 'so has status()');
	cmp_ok(counter('outside_bytes'), '>=', $outside - $MB, 'and cluster');
	is($current > 50 * $MB ? 'on' : 'off', $setting, 'current_bytes has what the limits count');
	like($bystander->value("SELECT aset_alt.tree(pid => $pid)"), qr/^  \(outside contexts\) +5\d MB.*\n    malloc and mmap +5\d MB/m, 'tree() has a part for them');
	like($holder->value('SELECT aset_alt.flamegraph()'), qr/<title>\(outside contexts\): 5\d MB/, 'and so has the flame graph');
	is($holder->value('SELECT count(*) FROM aset_alt.verify()'), 0, 'the account is sound');
}
my $threaded = session($node, "SELECT client_hoard(100, piece => $MB, place => 'thread')");
cmp_ok(counter('current_bytes'), '<', 50 * $MB, 'what a thread has freed leaves the total');
undef $_ for $s, $threaded;
wait_until_alone($bystander);
cmp_ok(counter('current_bytes'), '<', 10 * $MB, 'all is taken off the total when the sessions end');

# Libraries that grow at once are bounded together, and with spill take turns.
$bystander->value($_) for "ALTER SYSTEM SET aset_alt.cluster_limit = '200MB'", 'SELECT pg_reload_conf()';
eventually(sub { counter('limit_bytes') }, 'cluster_limit is set');
for my $case ([ 'off', 400, 'query' ], [ 'off', 400, 'thread' ], [ 'on', 80, 'query' ])
{
	my ($spill, $megabytes, $place) = @$case;
	my @crowd = map { session($node, "SET aset_alt.spill = $spill") } 1 .. 6;
	my $peak = 0;

	$_->send_simple("SELECT client_hoard($megabytes, piece => 40, place => '$place')") for @crowd;
	$peak = max($peak, sum(map { rss_anon($_->pid) } @crowd)) while grep { !$_->has_answered(0.001) } @crowd;
	my @results = map { $_->receive } @crowd;
	is(scalar(grep { $spill eq 'on' ? "@{ $_->{rows} }" eq 't' : $_->{message} =~ /cluster_limit/ } @results),
		6, "six libraries that want $megabytes MB in a $place " . ($spill eq 'on' ? 'all finish' : 'are refused'));
	cmp_ok($peak, '<=', 220 * $MB + 6 * 6 * $MB, 'within the limit and their overdrafts');
}
no_crash($node);

# What may have damaged shared memory, or has another cause, still restarts the server.
for my $reaction ('panic', 'abort under a lock', 'wild pointer')
{
	my $offset = -s $node->logfile;

	session($node, $limit)->simple("SELECT client_hoard(300, on_failure => '$reaction')");
	ok($node->wait_for_log(qr/terminated by signal.*ready to accept connections/s, $offset), "$reaction stays a crash");
}
done_testing();

# count_all when LD_PRELOAD has replaced malloc() and operator new.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use Cwd ();
use File::Basename;
use PostgreSQL::Test::Utils;
use Test::More;

my ($known_libraries) = run_command([ '/sbin/ldconfig', '-p' ]);
my @mallocs = qw(jemalloc tcmalloc_minimal mimalloc);
my %path = map { $_ => ($known_libraries =~ /^\s*lib$_\.so\.\d+ .* => (\S+)$/m)[0] // '' } @mallocs;
plan skip_all => "needs g++ and these libraries: @mallocs" if grep({ !$_ } values %path) || system('g++ --version >/dev/null 2>&1');

# It is built here, so that the other tests need no C++ compiler.
my $client = Cwd::abs_path(PostgreSQL::Test::Utils::tempdir()) . '/cxx_client.so';
my ($headers) = run_command([ 'pg_config', '--includedir-server' ]);

# A server from conda-forge was configured for an older C library, which had this header.
my $old_headers = dirname($client);
append_to_file("$old_headers/xlocale.h", "#include <locale.h>\n");
system_or_bail(qw(g++ -std=c++17 -shared -fPIC -pthread test/client/cxx_client.cpp -I), $headers, '-idirafter', $old_headers, '-o', $client);

my $limit = 32;
my $half = $limit / 2;
my $runaway = 4 * $limit;
my $node = start_node('main', 'aset_alt.count_all = on');
session($node, "CREATE FUNCTION cxx_hoard(megabytes int, piece int, options text) RETURNS void AS '$client' LANGUAGE C STRICT");

# The session is stopped within bounds, and can then use half of its limit, in
# contexts and in the library.  Returns the notices of the stopped statement.
sub is_stopped
{
	my ($name, $setting, $function, $arguments) = @_;
	my $s = session($node, "LOAD '$client'", "SET aset_alt.$setting = '${limit}MB'");
	my $before = rss_anon($s->pid);

	$name .= ", $setting, $function($arguments)";
	$s->send_simple("SELECT $function($runaway, $arguments)");
	my $result = receive_with_peak($s);
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	is_refused($result, $setting, "$name: refused");
	cmp_ok($result->{peak} - $before, '<=', allowed_growth($limit * $MB), "$name: within bounds");
	is($s->simple("SELECT client_grow($half, $MB)")->{message}, '', "$name: contexts then get half of the limit");
	cmp_ok(rss_anon($s->pid) - $before, '<', $limit * $MB, "$name: the freed pages have gone back");
	is($s->simple("SELECT $function($half, $arguments)")->{message}, '', "$name: the library gets half as well");
	return "@{ $result->{notices} }";
}

for my $malloc (@mallocs)
{
	local $ENV{LD_PRELOAD} = $path{$malloc};
	$node->stop;
	$node->start;
	like(session($node)->value("SELECT pg_read_file('/proc/self/maps')"), qr/lib$malloc/, "$malloc is loaded");

	for my $setting (qw(statement_limit backend_limit))
	{
		is_stopped($malloc, $setting, 'client_hoard', "'malloc', $_") for 40, 100000;
		is_stopped($malloc, $setting, 'cxx_hoard', "$_, ''") for 40, 100000;
	}

	for my $form (glob '{array,single}-{aligned,plain}-{nothrow,throwing}')
	{
		is(is_stopped($malloc, 'backend_limit', 'cxx_hoard', "1000, '$form'"),
			$form =~ /nothrow/ ? 'NOTICE: NULL' : 'NOTICE: bad_alloc', "$malloc: $form fails as its caller expects");

		# One form may be made of another, or of aligned_alloc().
		my $most = $limit * 3 / 4;
		my $result = session($node, "SET aset_alt.statement_limit = '${limit}MB'")->simple("SELECT cxx_hoard($most, $most * $MB, '$form')");
		is("$result->{message}@{ $result->{notices} }", 'NOTICE: success', "$malloc: $form counts once");
	}
	is(is_stopped($malloc, 'backend_limit', 'cxx_hoard', "1000, 'handler'"),
		'NOTICE: bad_alloc after the handler', "$malloc: the new-handler is called");
	is_stopped($malloc, 'backend_limit', 'cxx_hoard', "1000, 'thread'");

	# These may copy a chunk that glibc would grow in place.
	my $s = session($node, "SET aset_alt.backend_limit = '${limit}MB'");
	my $before = rss_anon($s->pid);
	$s->send_simple("SELECT client_hoard($runaway, 'realloc', $MB)");
	my $result = receive_with_peak($s);
	is_refused($result, 'backend_limit', "$malloc: realloc() is refused");
	cmp_ok($result->{peak} - $before, '<=', allowed_growth($limit * $MB), "$malloc: within bounds");
	is($s->simple("SELECT client_grow($half, $MB)")->{message}, '', "$malloc: contexts then get half of the limit");
}
no_session_ended($node);
no_crash($node);
done_testing();

# Limits, waits and shedding through the JDBC driver: server-side prepared
# statements, batches and a fetch size.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Daemon;
use PostgreSQL::Test::Utils;
use Test::More;

my $driver = '/usr/share/java/postgresql.jar';
plan skip_all => 'needs a JDK and the JDBC driver' unless -f $driver && find_program('javac');

my $node = start_node('main', "aset_alt.cluster_limit = '200MB'", 'aset_alt.spill = on', 'work_mem = 1GB',
	'plan_cache_mode = force_generic_plan', "listen_addresses = '127.0.0.1'");
session($node, slurp_file('test/drivers/setup.sql'));

# Anyone on the machine can reach that port.
unlink $node->data_dir . '/pg_hba.conf';
$node->append_conf('pg_hba.conf', "local all all trust\nhost postgres limited,cached,strict,crowd 127.0.0.1/32 trust");
$node->restart;
my $admin = session($node);

my ($output, $errors) = run_command([ 'java', '-cp', $driver, 'test/drivers/Jdbc.java', 'jdbc:postgresql://127.0.0.1:' . $node->port . '/postgres' ]);
my %saw = $output =~ /^(.*): (.*)$/mg;

is($saw{prepared}, '8 8 53200 8', 'a prepared statement is refused when it takes too much, and runs again') or diag $errors;
is($saw{'on the server'}, 1, 'it was prepared on the server');
is($saw{'batch with 8'}, '20 20', 'each statement of a batch has the whole limit');
is($saw{'batch with 40'}, '53200 20', 'a batch with a runaway fails, and leaves no row');
is($saw{sort}, '100000 done', 'a sort above the limit is fetched whole, in order');
like($saw{runaway}, qr/^[1-3]\d000 53200$/, 'growth adds up over the fetches of one query');
is($saw{strict}, '53200', "without spill, the driver's statements fill a backend");
is($saw{cached}, 600, 'with it they all run, twice');
is($saw{crowd}, '60 60 60 60 60 60', 'a crowd that does not fit finishes');
is($admin->value('SELECT early_spills > 0, sheds > 0, waits > 0 FROM aset_alt.cluster'), 't|t|t', 'by spilling, shedding and waiting');

no_session_ended($node);
no_crash($node);
done_testing();

# WAL replay: on a streaming standby, through its promotion, and after crashes.

use strict;
use warnings FATAL => 'all';

use Neighbours;
use PostgreSQL::Test::Utils;
use Test::More;

# These index types replay their records in memory contexts of their own.
my $setup = q{
	CREATE TABLE items (id serial PRIMARY KEY, tags int[], at point, word text);
	CREATE INDEX ON items USING gin (tags);
	CREATE INDEX ON items USING gist (at);
	CREATE INDEX ON items USING spgist (word);};
my $write = q{
	INSERT INTO items (tags, at, word)
	SELECT ARRAY[i % 10, i % 7], point(i % 100, i / 100), md5(i::text) FROM generate_series(1, 3000) i;};
my $read = q{
	SET enable_seqscan = off;
	SELECT count(*) FROM items WHERE id > 0;
	SELECT count(*) FROM items WHERE tags @> '{3, 5}';
	SELECT count(*) FROM items WHERE at <@ box '(10, 10), (20, 20)';
	SELECT count(*) FROM items WHERE word ^@ 'a';};

# The postmaster survives this, and has to set shared memory up again.
sub crash_one_backend
{
	my ($node) = @_;
	my $offset = -s $node->logfile;
	$node->psql('postgres', "SELECT pg_backend_pid() AS pid \\gset\n\\setenv VICTIM :pid\n\\! kill -KILL \$VICTIM");
	$node->wait_for_log(qr/ready to accept connections/, $offset);
	return;
}

my $stock = compare_with_stock(
	sub {
		my ($start) = @_;
		my $primary = $start->('primary', allows_streaming => 1);
		my %results;
		$primary->safe_psql('postgres', $setup);
		my $standby = $start->('standby', from => $primary);

		$primary->safe_psql('postgres', $write);
		$primary->wait_for_catchup($standby);
		$results{standby} = $standby->safe_psql('postgres', $read);

		$primary->stop('immediate');
		$standby->promote;
		$results{promoted} = $standby->safe_psql('postgres', "$write $read");

		$primary->append_conf('postgresql.conf', 'restart_after_crash = on');
		$primary->start;
		$results{recovered} = $primary->safe_psql('postgres', $read);

		$primary->safe_psql('postgres', $write);
		crash_one_backend($primary);
		$results{restarted} = $primary->safe_psql('postgres', $read);
		$results{recoveries} = () = slurp_file($primary->logfile) =~ /automatic recovery in progress/g;
		return \%results;
	});

like($stock->{$_}, qr/^3000\n/, "$_ has the first rows") for qw(standby recovered);
like($stock->{$_}, qr/^6000\n/, "$_ has the later rows too") for qw(promoted restarted);
is($stock->{recoveries}, 2, 'both crashes were recovered from');

done_testing();

# Taking aset_alt away again, by either step, leaves a working server.

use strict;
use warnings FATAL => 'all';

use AsetAlt;
use Neighbours;
use Test::More;

my $node = start_node('node');
my $work = 'SELECT count(DISTINCT s) FROM items';
$node->safe_psql('postgres', 'CREATE TABLE items AS SELECT md5(i::text) AS s FROM generate_series(1, 100000) i');

my $build = q{
	SELECT aset_alt.create_context('outer') \gset
	SELECT aset_alt.create_context('inner', 'outer') \gset
	SELECT aset_alt.alloc('inner', 100000) AS chunk \gset
	SELECT aset_alt.write_chunk(:chunk, 'kept') \gset
};
my $read = q{SELECT convert_from(substr(aset_alt.read_chunk(:chunk), 1, 4), 'UTF8');};

is($node->safe_psql('postgres', "$build BEGIN; DROP EXTENSION aset_alt; ROLLBACK; $read"),
	'kept', 'built contexts survive a DROP EXTENSION that is rolled back');
is( $node->safe_psql(
		'postgres', qq{$build
		DROP EXTENSION aset_alt;
		$work;
		CREATE EXTENSION aset_alt;
		$read
		SELECT count(*) FROM aset_alt.verify();
		DROP EXTENSION aset_alt;}),
	"100000\nkept\n0",
	'a session with built contexts works on after DROP EXTENSION, and finds them again');
is($node->safe_psql('postgres', $work), 100000, 'a new session works without the extension');

$node->safe_psql('postgres', 'CREATE EXTENSION aset_alt');
is(executor_kind($node), 'alt', 'the allocator stayed in place');

# Settings that are left behind must do no harm, and limit nothing.
$node->safe_psql(
	'postgres', q{
	ALTER SYSTEM SET aset_alt.pool_size = '1MB';
	ALTER DATABASE postgres SET aset_alt.statement_limit = '2MB';});
my $large = q{SELECT length(string_agg(s, '')) FROM items};
like(($node->psql('postgres', $large))[2], qr/statement_limit/, 'the limit holds while preloaded');

$node->adjust_conf('postgresql.conf', 'shared_preload_libraries', undef);
$node->restart;
is($node->safe_psql('postgres', $large), 3200000, 'without the preload line the server works, unlimited');
is(executor_kind($node), 'stock', 'and runs on stock');
is($node->safe_psql('postgres', "DROP EXTENSION aset_alt; $work"), 100000, 'the extension can still be dropped');
$node->stop;

done_testing();

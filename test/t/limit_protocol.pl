# statement_limit in the corners of the client protocol.
use strict;
use warnings;

use AsetAlt;
use Test::More;

my $node = start_node('main', 'work_mem = 1GB', "aset_alt.statement_limit = '8MB'");
my $execute_1000 = "E\0" . pack 'N', 1000;
my $s = session($node, 'CREATE TABLE t (a text)');

$s->send_raw("QCOPY t FROM STDIN\0", ('d' . 'x' x (12 * $MB) . "\n") x 3, 'c');
is_refused($s->receive, 'statement_limit', 'an oversize COPY message is refused');
is($s->value('SELECT 2'), 2, 'and the rest of the COPY gets no answers');

$s = session($node, 'BEGIN');
$s->send_raw("P\0WITH RECURSIVE r(n, pad) AS (SELECT 1, '' UNION SELECT n + 1, repeat('p', 300) FROM r WHERE n < 200000) SELECT n FROM r\0\0\0",
	'B' . "\0" x 8, 'S');
my $result = $s->receive;
for (my $batches = 0; $batches < 200 && !$result->{sqlstate}; $batches++)
{
	$s->send_raw($execute_1000, 'S');
	$result = $s->receive;
}
is_refused($result, 'statement_limit', 'a query fetched in batches is one statement');

is_refused($s->simple('SELECT 1 IN (' . '1,' x 500000 . '1)'), 'statement_limit', 'an aborted block does not parse without limit');
is($s->simple('ROLLBACK')->{message}, '', 'and can be rolled back');

$s = session($node, "SET aset_alt.statement_limit = '2MB'", 'BEGIN');
is(scalar(grep { $s->simple('SAVEPOINT a')->{sqlstate} } 1 .. 3000), 0, "no statement pays for its predecessors' unused contexts");

for my $limit (12, 24)
{
	my $open = 0;

	$s = session($node, "SET aset_alt.backend_limit = '${limit}MB'", 'BEGIN');
	$open++ until $open == 10000 || $s->simple('SAVEPOINT a')->{sqlstate};
	cmp_ok($open * 8192, '<', $limit * $MB, "the unused first blocks of $open savepoints have not passed a limit of $limit MB");
	is($s->simple('ROLLBACK TO a; COMMIT')->{message}, '', 'and the transaction can still commit');
}

# Fast-path calls.
$s = session($node, "SELECT aset_alt.create_context('kept')",
	"CREATE FUNCTION keep() RETURNS bigint LANGUAGE plpgsql AS \$\$ BEGIN RETURN aset_alt.alloc('kept', $MB); END \$\$");
my $call = 'F' . pack 'N n n n', $s->value("SELECT 'keep'::regproc::oid"), 0, 0, 0;
$s->value("SET aset_alt.backend_limit = '24MB'; BEGIN");
my $calls = 0;
do { $s->send_raw($call); $result = $s->receive } until $result->{sqlstate} || ++$calls > 40;
is_refused($result, 'backend_limit', 'each fast-path call is a statement, and no clean-up');

no_session_ended($node);
no_crash($node);
done_testing();

# The table in docs/limits.md of what a backend over its backend_limit may run
# is what session/classify.c does, for every kind of statement in it.
use strict;
use warnings;

use AsetAlt;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main');
session($node, 'CREATE TABLE t (n int)', "CREATE PROCEDURE p() LANGUAGE sql AS ''");

# The statements that have each name; "after" is what they need first.
my $block = 'BEGIN; SAVEPOINT s';
my %examples = (
	BEGIN => { sql => [ 'BEGIN', 'START TRANSACTION' ] },
	COMMIT => { sql => ['COMMIT'], after => $block },
	ROLLBACK => { sql => [ 'ROLLBACK', 'ROLLBACK TO s' ], after => $block },
	RELEASE => { sql => ['RELEASE s'], after => $block },
	SET => { sql => [ 'SET work_mem = 1000', 'SET ROLE NONE', 'SET aset_alt.explain = on' ] },
	RESET => { sql => [ 'RESET work_mem', 'RESET ROLE' ] },
	SHOW => { sql => ['SHOW work_mem'] },
	DEALLOCATE => { sql => [ 'DEALLOCATE ALL', 'DEALLOCATE q' ] },
	CLOSE => { sql => [ 'CLOSE ALL', 'CLOSE c' ] },
	DISCARD => { sql => [ 'DISCARD PLANS', 'DISCARD TEMP' ] },
	UNLISTEN => { sql => ['UNLISTEN *'] },
	'trim()' => { sql => [ 'SELECT aset_alt.trim()', 'SELECT pg_size_pretty(aset_alt.trim())' ] },
	'status()' => { sql => ['SELECT current_bytes > 0 FROM aset_alt.status()'] },
	'last_statement()' => { sql => ['SELECT * FROM aset_alt.last_statement()'] },
	'delete_context()' => { sql => ["SELECT aset_alt.delete_context('built')"] },
	'reset()' => { sql => ["SELECT aset_alt.reset('built')"] },
	'free()' => { sql => ['SELECT aset_alt.free(1)'] },

	SELECT => { sql => [ 'SELECT 1', 'TABLE t', 'SELECT aset_alt.trim() FROM t' ] },
	EXECUTE => { sql => ['EXECUTE q'] },
	FETCH => { sql => ['FETCH c'] },
	SAVEPOINT => { sql => ['SAVEPOINT other'], after => $block },
	'SET my.name' => { sql => ['SET my.name = 1'] },

	'' => {
		sql => [ 'INSERT INTO t VALUES (1)', 'DELETE FROM t', 'PREPARE other AS SELECT 1', 'LISTEN x', 'NOTIFY x', 'CALL p()',
			'DO $$ BEGIN END $$', 'EXPLAIN SELECT 1', 'CREATE TABLE u ()', 'DECLARE d CURSOR WITH HOLD FOR SELECT 1' ] });

# Does the statement run in a backend that is this far over its limit?
sub runs
{
	my ($example, $sql, $excess_kb) = @_;
	my $s = session($node, 'PREPARE q AS SELECT 1', 'EXECUTE q', 'TABLE t', 'DECLARE c CURSOR WITH HOLD FOR SELECT 1',
		"SELECT aset_alt.alloc(aset_alt.create_context('built'), 8), client_leak(20, $MB)",
		'SELECT pg_size_pretty(current_bytes) FROM aset_alt.status(), aset_alt.last_statement()',
		'SELECT aset_alt.trim() FROM t', $example->{after} // ());
	my $held_kb = session($node)->value('SELECT current_bytes / 1024 FROM aset_alt.backends WHERE pid = ' . $s->pid);

	$s->value('SET aset_alt.backend_limit = ' . ($held_kb - $excess_kb));
	my $result = $s->simple($sql);
	die "$result->{message} in: $sql" if $result->{sqlstate} && $result->{message} !~ /backend_limit/;
	return !$result->{sqlstate};
}

my ($section) = slurp_file('docs/limits.md') =~ /^## At backend_limit\n(.*?)^## /ms;
my %documented = ('' => 'Any other');
while ($section =~ /^\| (Clean-up|Query) \|([^|]*)\|/mg)
{
	my ($class, $list) = ($1, $2);
	$documented{$_} = $class for $list =~ /`([^`]+)`/g;
}
is(join(', ', sort keys %documented), join(', ', sort keys %examples), 'the docs name the statements that are tried here');

for my $name (sort keys %examples)
{
	for my $sql (@{ $examples{$name}{sql} })
	{
		my $class = runs($examples{$name}, $sql, 10000) ? 'Clean-up' : runs($examples{$name}, $sql, 64) ? 'Query' : 'Any other';
		is($class, $documented{$name}, "$sql: $class");
	}
}

# A statement or function that is added to the code must be added here.
my $source = slurp_file('src/session/classify.c');
my ($utility) = $source =~ /^classify_utility\(.*?^}/msg;
is(join(' ', sort $utility =~ /case T_(\w+)Stmt:/g),
	'ClosePortal Deallocate Discard Execute Fetch Transaction Unlisten VariableSet VariableShow', 'the code knows no other statements');
is(join(' ', map { "$_()" } sort $source =~ /"aa_sql_(\w+)"/g), join(' ', grep { /\(\)$/ } sort keys %examples), 'and no other functions');

no_session_ended($node);
no_crash($node);
done_testing();

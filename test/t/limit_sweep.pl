# Refusals at every stage of mixed work harm nothing.
use strict;
use warnings;

use AsetAlt;
use Test::More;

my $step_kb = $ENV{SWEEP_STEP_KB} // 48;
my $node = start_node('main', 'work_mem = 64MB', 'parallel_setup_cost = 0', 'parallel_tuple_cost = 0');
my $admin = session($node, <<'SQL');
CREATE TABLE done (id int PRIMARY KEY, pad text);
CREATE TABLE child (id int REFERENCES done DEFERRABLE INITIALLY DEFERRED);
CREATE TABLE source WITH (parallel_workers = 2) AS SELECT i, md5(i::text) AS t FROM generate_series(1, 12000) i;
CREATE FUNCTION at_commit() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN PERFORM array_agg(i::text) FROM generate_series(1, 20000) i; RETURN NULL; END $$;
CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON done INITIALLY DEFERRED
	FOR EACH ROW WHEN (NEW.pad = 'trigger') EXECUTE FUNCTION at_commit();
SQL

# Each is one transaction that inserts row ID into "done".
my @jobs = (
	["WITH d AS (INSERT INTO done VALUES (ID, 'dml')) INSERT INTO child SELECT ID FROM (SELECT t FROM source ORDER BY t LIMIT 2000) s"],
	["INSERT INTO done VALUES (ID, 'trigger')"],
	[   'BEGIN', 'CREATE TABLE t_ID AS SELECT * FROM source', 'CREATE INDEX ON t_ID (t)',
		'ALTER TABLE t_ID ADD PRIMARY KEY (i)', 'ANALYZE t_ID', 'DROP TABLE t_ID',
		"INSERT INTO done VALUES (ID, 'ddl')", 'COMMIT'],
	[   'BEGIN', 'DECLARE c CURSOR WITH HOLD FOR SELECT t || t FROM source ORDER BY t', 'FETCH 3 FROM c',
		'SAVEPOINT s', "INSERT INTO done VALUES (ID, 'cursor')", 'COMMIT'],
	[<<'SQL'],
DO $$
DECLARE a text[];
BEGIN
  FOR i IN 1..60 LOOP
    BEGIN
      BEGIN
        a[i] := repeat('s', 30000);
        PERFORM 1 / (i % 2);
      EXCEPTION WHEN division_by_zero THEN PERFORM repeat(SQLERRM, 5000);
      END;
    EXCEPTION WHEN out_of_memory THEN NULL;
    END;
  END LOOP;
  INSERT INTO done VALUES (ID, 'subtransactions');
END $$
SQL
	[   'BEGIN', 'SELECT count(*) FROM (SELECT t FROM source ORDER BY t OFFSET 0) s',
		"INSERT INTO done VALUES (ID, 'parallel')", 'COMMIT']);

my (@acknowledged, @surprises);
my $id = 0;

# Returns whether the job was acknowledged.
sub run_job
{
	my ($session, $job) = @_;
	my $result;

	$id++;
	for my $sql (map { s/ID/$id/gr } @$job)
	{
		$result = $id % 2 ? $session->simple($sql) : $session->extended($sql);
		push @surprises, @{ $result->{notices} };
		last if $result->{sqlstate};
	}
	push @surprises, "$result->{sqlstate} $result->{message}"
	  if $result->{sqlstate} && $result->{message} !~ /^out of memory: aset_alt/;
	push @acknowledged, $id unless $result->{sqlstate};
	$session->value('ROLLBACK');
	$session->value('CLOSE ALL');
	return !$result->{sqlstate};
}

sub bytes_used
{
	my ($session) = @_;

	$session->value('SELECT aset_alt.trim()');
	return $session->value('SELECT sum(used_bytes) FROM aset_alt.contexts');
}

for my $round ([qw(alt statement_limit)], [qw(stock statement_limit)], [qw(alt backend_limit)])
{
	my ($kind, $limit) = @$round;
	my $s = session($node, "SET aset_alt.allocator = $kind");
	my (%outcomes, $used);

	run_job($s, $_) for @jobs, @jobs;
	$used = bytes_used($s) for 1 .. 2;
	my $base_kb = $limit eq 'backend_limit' ? $s->value('SELECT current_bytes / 1024 FROM aset_alt.status()') : 1024;

	for (my $kb = 0; $kb <= 4000; $kb += $kb < 1600 ? $step_kb : 10 * $step_kb)
	{
		$s->value("SET aset_alt.$limit = " . ($base_kb + $kb));
		$outcomes{ run_job($s, $_) ? 'done' : 'refused' }++ for @jobs;
	}
	$s->value("RESET aset_alt.$limit");

	cmp_ok($outcomes{$_} // 0, '>', 20, "$kind, $limit: many jobs were $_") for qw(done refused);
	is($s->value('SELECT problem FROM aset_alt.verify()'), '', 'the contexts are sound');
	cmp_ok(bytes_used($s) - $used, '<', 512 * 1024, 'and nothing has piled up');
}

is("@surprises", '', 'no other error or warning came');
is($admin->value('SELECT id FROM done ORDER BY id'), join("\n", @acknowledged),
	'the committed rows are the acknowledged ones');
is($admin->value("SELECT count(*) FROM pg_class WHERE relname LIKE 't\\_%'"), 0, 'no half-made table is left');
no_crash($node);
done_testing();

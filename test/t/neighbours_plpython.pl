# PL/Python, whose plans and cursors own contexts that Python's collector deletes.

use strict;
use warnings FATAL => 'all';

use Neighbours;
use Test::More;

need_extensions('plpython3u');

my $script = <<'SQL';
CREATE EXTENSION plpython3u;
CREATE TABLE seen (n int PRIMARY KEY);
CREATE FUNCTION batches(total int) RETURNS SETOF text LANGUAGE plpython3u AS $$
plan = SD.setdefault('plan', plpy.prepare("SELECT repeat('x', i) AS s FROM generate_series(1, $1) i", ['int']))
cursor = plpy.cursor(plan, [total])
while rows := cursor.fetch(100):
    yield ''.join(row['s'] for row in rows)
$$;
CREATE PROCEDURE fill() LANGUAGE plpython3u AS $$
for n in range(300):
    try:
        with plpy.subtransaction():
            plpy.execute(plpy.prepare('INSERT INTO seen VALUES ($1)', ['int']), [n % 200])
    except plpy.spiexceptions.UniqueViolation:
        pass
    if n % 50 == 0:
        plpy.commit()
$$;
CALL fill();
SELECT count(*), sum(n) FROM seen;
SELECT length(batches(1000)) LIMIT 1;
SELECT count(*), sum(length(b)) FROM batches(2000) b;
SQL

my $stock = compare_with_stock(sub { return { rows => shift->('node')->safe_psql('postgres', $script) } });

is($stock->{rows}, "200|19900\n5050\n20|2001000", 'the functions computed their sums');

done_testing();

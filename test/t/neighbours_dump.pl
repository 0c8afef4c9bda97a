# A parallel pg_dump and pg_restore carry the data, and the extension with it.

use strict;
use warnings FATAL => 'all';

use Neighbours;
use PostgreSQL::Test::Utils;
use Test::More;

my $contents = q{SELECT count(*), md5(string_agg(d::text, ',' ORDER BY id)) FROM docs d; SELECT * FROM sizes};

my $stock = compare_with_stock(
	sub {
		my ($start) = @_;
		my $source = $start->('source');
		my $target = $start->('target');
		my $dump = PostgreSQL::Test::Utils::tempdir() . '/dump';
		$source->safe_psql(
			'postgres', q{
			CREATE TABLE docs (id int PRIMARY KEY, body jsonb) PARTITION BY HASH (id);
			CREATE TABLE docs_0 PARTITION OF docs FOR VALUES WITH (MODULUS 2, REMAINDER 0);
			CREATE TABLE docs_1 PARTITION OF docs FOR VALUES WITH (MODULUS 2, REMAINDER 1);
			INSERT INTO docs
			SELECT i, jsonb_build_object('n', i, 's', repeat(md5(i::text), i % 200)) FROM generate_series(1, 2000) i;
			CREATE INDEX ON docs USING gin (body);
			CREATE MATERIALIZED VIEW sizes AS SELECT sum(length(body ->> 's')) FROM docs;});

		# compare_with_stock() ends by using the extension that the dump brings.
		$target->safe_psql('postgres', 'DROP EXTENSION IF EXISTS aset_alt; DROP SCHEMA IF EXISTS aset_alt');
		system_or_bail('pg_dump', '--no-sync', '-Fd', '-j2', '-f', $dump, $source->connstr('postgres'));
		system_or_bail('pg_restore', '--exit-on-error', '-j2', '-d', $target->connstr('postgres'), $dump);
		return {
			dumped => $source->safe_psql('postgres', $contents),
			restored => $target->safe_psql('postgres', $contents)
		};
	});

like($stock->{dumped}, qr/^2000\|/, 'there was data to dump');
is($stock->{restored}, $stock->{dumped}, 'it was restored');

done_testing();

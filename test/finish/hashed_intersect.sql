-- A set operation is sorted if its hash table would be several times what the planner expects.
-- conf: aset_alt.statement_limit=32MB
CREATE UNLOGGED TABLE l AS SELECT i AS id FROM generate_series(1, 600000) i;
ANALYZE l;
-- work
SELECT count(*) FROM (SELECT id FROM l INTERSECT SELECT id FROM l) s;

-- An index build that cannot fit is refused by the limit, and the error names no value that the user never set.
-- needs: vector
-- conf: aset_alt.statement_limit=70MB
-- expect: \A(?![^\0]*maintenance_work_mem).*53200: out of memory: aset_alt.statement_limit \(70MB\).*\n.*needs more working memory
CREATE EXTENSION vector;
CREATE UNLOGGED TABLE docs AS
SELECT (ARRAY[sin(i), cos(i)]::real[] || array_fill(0::real, ARRAY[1534]))::vector(1536) AS e FROM generate_series(1, 10000) i;
-- work
CREATE INDEX ON docs USING ivfflat (e vector_l2_ops) WITH (lists = 100);

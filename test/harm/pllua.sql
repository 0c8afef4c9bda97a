-- PL/Lua keeps saved plans, cursors and values in contexts that its collector frees.
-- needs: pllua
CREATE EXTENSION pllua;
CREATE TABLE t AS SELECT i AS n FROM generate_series(1, 50) i;
CREATE FUNCTION counts(low int) RETURNS text LANGUAGE pllua AS $$
  local total = 0
  for row in plan:rows(low) do total = total + row.n end
  return total .. ' ' .. tostring(plan:execute(low)[1].t) .. ' ' .. tostring(pcall(spi.execute, 'SELECT 1 / 0'))
end
do
  plan = spi.prepare([[SELECT n, extract(epoch FROM '2026-01-01 00:00'::timestamptz)::bigint AS t FROM t WHERE n > $1]], {'integer'})
$$;
CREATE FUNCTION numbers(total int) RETURNS SETOF int LANGUAGE pllua AS $$
  for i = 1, total do coroutine.yield(spi.execute('SELECT max(n) + $1 AS m FROM t', i)[1].m) end
$$;
-- work
SET timezone = 'UTC';
SELECT counts(i) FROM generate_series(1, 7) i;
SET timezone = 'Asia/Tokyo';
:trim
SELECT counts(10), sum(n) FROM numbers(20) n;

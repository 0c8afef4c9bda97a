-- PL/Lua's pcall() rolls back its subtransaction before any error of the server's is raised.
-- needs: pllua
-- conf: aset_alt.statement_limit=32MB
-- expect: ^(ERROR:  53200\n){5}1$
CREATE EXTENSION pllua;
CREATE FUNCTION runaway(way text, handling text) RETURNS int LANGUAGE pllua AS $$
  local ways = {
    large = function() return string.rep('x', 100000000) end,
    small = function() local rows = {} for i = 1, 1e8 do rows[i] = {i} end end,
    nested = function() spi.execute("SELECT runaway('large', 'raise')") end}
  local ok, problem = pcall(ways[way])
  if handling == 'raise' then error(problem) end
  return 0
$$;
-- work
\set VERBOSITY sqlstate
SELECT runaway('large', 'raise');
SELECT runaway('large', 'ignore');
SELECT runaway('small', 'raise');
SELECT runaway('small', 'ignore');
SELECT runaway('nested', 'raise');
SELECT 1;

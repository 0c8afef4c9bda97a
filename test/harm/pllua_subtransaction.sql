-- PL/Lua's pcall() rolls back its subtransaction before any error of the server's is raised.
-- needs: pllua
-- conf: aset_alt.statement_limit=32MB
-- expect: ^(ERROR:  53200\n){3}1$
CREATE EXTENSION pllua;
CREATE FUNCTION runaway(handling text) RETURNS int LANGUAGE pllua AS $$
  local function grow() local rows = {} for i = 1, 1e8 do rows[i] = {i} end end
  local function query() spi.execute("SELECT runaway('raise')") end
  local ok, problem = pcall(handling == 'nested' and query or grow)
  if handling ~= 'ignore' then error(problem) end
  return 0
$$;
-- work
\set VERBOSITY sqlstate
SELECT runaway('raise');
SELECT runaway('ignore');
SELECT runaway('nested');
SELECT 1;

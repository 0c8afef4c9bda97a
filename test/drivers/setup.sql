-- For test/t/jdbc.pl and test/t/pgbouncer.pl, under a cluster_limit of 200 MB.

-- A role for each limit.  "strict" is "cached" without shedding.
CREATE ROLE limited LOGIN;
ALTER ROLE limited SET aset_alt.statement_limit = '16MB';
CREATE ROLE cached LOGIN;
ALTER ROLE cached SET aset_alt.backend_limit = '12MB';
CREATE ROLE strict LOGIN;
ALTER ROLE strict SET aset_alt.backend_limit = '12MB';
ALTER ROLE strict SET aset_alt.spill = off;
CREATE ROLE crowd LOGIN IN ROLE pg_read_all_stats;

-- Takes memory that cannot spill.  In a crowd it holds that until someone of its group, or else of the cluster, has had to wait.
CREATE FUNCTION take(megabytes int, in_crowd boolean DEFAULT false) RETURNS int LANGUAGE plpgsql AS $$
DECLARE a text[] := '{}';
BEGIN
	FOR i IN 1..megabytes * 10 LOOP a[i] := repeat('x', 102400); END LOOP;
	IF in_crowd THEN
		WHILE coalesce((SELECT waits FROM aset_alt.groups WHERE name = current_setting('aset_alt.group_name')),
			(SELECT waits FROM aset_alt.cluster)) = 0
		LOOP
			PERFORM pg_sleep(0.01);
		END LOOP;
	END IF;
	RETURN megabytes;
END $$;

-- A plan on this takes about 100 kB.
CREATE TABLE parts (k int);
DO $$ BEGIN
	FOR i IN 1..50 LOOP EXECUTE format('CREATE TABLE parts%s () INHERITS (parts)', i); END LOOP;
END $$;
INSERT INTO parts SELECT generate_series(1, 10);

CREATE TABLE taken (megabytes int);
GRANT ALL ON parts, taken TO PUBLIC;

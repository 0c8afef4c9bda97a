-- The assertions in which 1.1's pgTAP files differ from 1.0's.
SELECT plan(2);
SET search_path = public, aset_alt;

SELECT cmp_ok(abs((SELECT sum(substring(l FROM '\d+$')::bigint) FROM regexp_split_to_table(folded(), E'\n') l WHERE l !~ 'outside contexts')
	- (SELECT current_bytes FROM status())), '<', 300000::numeric, 'the folded lines of contexts add up');
SELECT ok(bool_or(function = 'client_error_path') AND max(leaked_bytes) < 1000, 'fail_sweep() finds no leak where there is none')
FROM fail_sweep('SELECT client_error_path(false)');
SELECT * FROM finish();

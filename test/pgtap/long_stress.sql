-- Ten million operations for each kind.
SELECT plan(4);
SELECT is(s::text, '(10000000,0,)', kind)
FROM unnest('{alt,classic,guard,stock}'::text[]) kind, aset_alt.stress(20, 10000000, kind) s;
SELECT * FROM finish();

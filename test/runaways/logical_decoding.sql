-- Decoded changes are kept in Slab and Generation contexts.
CREATE TABLE decoded (t text);
SELECT pg_create_logical_replication_slot('runaway', 'test_decoding', true);
INSERT INTO decoded SELECT repeat('d', 300) FROM generate_series(1, 250000);
SET logical_decoding_work_mem = '2GB';
-- runaway
SELECT count(*) FROM pg_logical_slot_peek_changes('runaway', NULL, NULL);

\echo Use "ALTER EXTENSION aset_alt UPDATE TO '1.2'" to load this file. \quit

-- A fresh 1.2 is the scripts of 1.0 and 1.1 followed by this one.  Those are
-- frozen, so every change to an SQL object goes here.  A new function is open to
-- PUBLIC until that is revoked.

-- Nothing below may be resolved in a schema that a user can write to.
SET LOCAL search_path = pg_catalog, pg_temp;

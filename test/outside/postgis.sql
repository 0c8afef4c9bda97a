-- GEOS is in C++, and may not catch every exception, so the limit may end the session.
-- The last digits of the answer depend on its version.
CREATE EXTENSION IF NOT EXISTS postgis;
CREATE TABLE IF NOT EXISTS cloud AS
SELECT ST_LineFromMultiPoint(ST_GeneratePoints(ST_MakeEnvelope(0, 0, 1, 1), 120000, 1)) AS points;
-- runaway
SELECT ST_NPoints(ST_DelaunayTriangles(points, 0, 1)) / 1000 FROM cloud;

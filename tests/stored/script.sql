-- Every type, encoding and kind of change. The stored files depend on this, so it must not change.
CREATE TABLE dropped AS FROM range(3);
CREATE TABLE kinds (id INTEGER PRIMARY KEY, truth BOOLEAN, tiny TINYINT, small SMALLINT, big BIGINT, huge HUGEINT,
  f32 FLOAT, f64 DOUBLE, price DECIMAL(9, 2), wide DECIMAL(30, 5), word VARCHAR UNIQUE, bytes BLOB, born DATE,
  clock TIME, moment TIMESTAMP, span INTERVAL, absent VARCHAR);
INSERT INTO kinds VALUES
  (1, true, -128, 300, -9223372036854775807, '170141183460469231731687303715884105727', 0.1, 'nan', -0.01, 1e20,
   'café', '\x00\xFF', '0001-01-01', '23:59:59.5', '2024-02-29 12:00:00', '1 month 2 days 3 seconds', NULL),
  (2, false, 127, -300, 7, -1, -2.5, '-inf', 9999999.99, -0.00001, '', '', 'infinity', '00:00', '1969-12-31', '-1 day', NULL);
INSERT INTO kinds (id) VALUES (3);
CREATE TABLE sealed_kinds AS FROM kinds;
CREATE TABLE events AS
  SELECT range AS id, 'k' || range % 3 AS kind, NULLIF(IF(range = 77, 60000, range % 100), 5) AS size FROM range(1500);
CHECKPOINT;
INSERT INTO events SELECT range, 'k' || range % 5, 1 FROM range(1500, 1700);
CREATE INDEX by_kind ON events (kind, size);
INSERT INTO events VALUES (1700, 'new', 2), (1701, NULL, 3);
UPDATE events SET size = size + 1 WHERE id % 400 = 0;
DELETE FROM events WHERE id % 7 = 0;
CREATE VIEW busiest (kind, n) AS SELECT kind, COUNT(*) FROM events GROUP BY kind ORDER BY 2 DESC, 1;
DROP TABLE dropped;

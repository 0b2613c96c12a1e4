-- A control loop, a dashboard, reports and writes on one database. Run it with:
--   cargo run --release -p ballparkdb-shell -- workload examples/workload.sql

CREATE TABLE sensors AS SELECT range AS sensor, range % 8 AS zone FROM range(10000);
CREATE TABLE readings AS
  SELECT range % 10000 AS sensor, range * 7919 % 1000 / 10 AS level FROM range(5000000);
CREATE INDEX ON sensors (sensor);

-- workload: name=control every=10ms
ESTIMATE AVG(level) FROM readings WITHIN 1% DEADLINE 2 ms PRIORITY 1;

-- workload: name=dashboard rate=50/s
ESTIMATE zone, COUNT(*) FROM readings JOIN sensors USING (sensor) WHERE level > 90 GROUP BY zone
WITHIN 2% DEADLINE 10 ms;

-- workload: name=report rate=2/s
SELECT sensor, MEDIAN(level) FROM readings WHERE level < 20 GROUP BY sensor ORDER BY 2 LIMIT 10;

-- workload: name=writes rate=100/s deadline=20ms
INSERT INTO readings VALUES (7, 42.5);

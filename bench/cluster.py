"""Times estimates on a ClickHouse cluster against ClickHouse's own exact answers.

Run it with `tests/cluster/run.py python bench/cluster.py`.
"""

import os
import signal
import time
import urllib.request
from statistics import median

from engines import Ballpark

EXACT_RUNS = 7
SEEDS = 100
# Each query is given in Ballpark's SQL, and then in ClickHouse's.
QUERIES = {
    "count": (
        "COUNT(*) FROM big.events WHERE shop < 300",
        "count() FROM events WHERE shop < 300",
    ),
    "text search": (
        "SUM(amount) FROM big.events WHERE path LIKE '%/1%'",
        "sum(amount) FROM events WHERE path LIKE '%/1%'",
    ),
    "groups": (
        "length(path), AVG(amount) FROM big.events GROUP BY 1",
        "lengthUTF8(path) AS n, avg(amount) FROM events GROUP BY n",
    ),
    "join": (
        "region, SUM(amount) FROM big.events JOIN big.shops USING (shop) GROUP BY region",
        "region, sum(amount) FROM events ALL INNER JOIN shops USING shop GROUP BY region",
    ),
    "shared keys": ("AVG(amount) FROM big.visits", "avg(amount) FROM visits"),
}


def exact_ms(url: str, query: str) -> float:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    start = time.perf_counter()
    opener.open(url, f"SELECT {query}".encode()).read()
    return 1e3 * (time.perf_counter() - start)


def paused(engine: Ballpark) -> None:
    spare = int(os.environ["BALLPARK_CLUSTER_SPARE"])
    sql = "ESTIMATE SUM(amount) FROM big.fragile"
    engine.run(sql)
    os.kill(spare, signal.SIGSTOP)
    times = [engine.run(f"{sql} DEADLINE 50 ms").milliseconds for _ in range(40)]
    os.kill(spare, signal.SIGCONT)
    print(f"With a node paused, the slowest of 40 calls took {max(times):.1f} of its 50 ms.")


def main() -> None:
    url = os.environ["BALLPARK_CLUSTER"]
    engine = Ballpark(2)
    engine.run(f"ATTACH '{url}' AS big (TYPE clickhouse)")
    print("| Query | ClickHouse, ms | At 5%, ms | Ratio | Rows read |\n|---|--:|--:|--:|--:|")
    for name, (own, native) in QUERIES.items():
        exact = median(exact_ms(url, native) for _ in range(EXACT_RUNS))
        runs = [engine.run(f"ESTIMATE {own} WITHIN 5% SEED {seed}") for seed in range(SEEDS)]
        took = median(run.milliseconds for run in runs)
        rows = median(run.rows_read for run in runs)
        print(f"| {name} | {exact:.0f} | {took:.0f} | {exact / took:.1f}× | {rows:,.0f} |")
    paused(engine)
    engine.close()


if __name__ == "__main__":
    main()

"""Times estimates against DuckDB's exact answers on TPC-H. See docs/performance.md for the method."""

import argparse
import os
import re
from pathlib import Path
from statistics import median

import duckdb
from engines import Answer, Ballpark, DuckDB, exact_runs, generate, load_statement, time_of

SEEDS = 200


def read_queries(file: Path, names: list[str]) -> dict[str, str]:
    """The named queries of a file in which a `-- name:` comment starts each."""
    found = dict(re.findall(r"^-- name: (\w+)\n(.*?);", file.read_text(), re.DOTALL | re.MULTILINE))
    missing = [name for name in names if name not in found]
    if missing:
        raise SystemExit(f"{file} has no query named {', '.join(missing)}")
    return {name: found[name] for name in names}


def report(engine: Ballpark, name: str, sql: str, peer: list[Answer]) -> str:
    exact = exact_runs(engine, sql)
    if exact[0].rows != peer[0].rows:
        raise SystemExit(f"{name}: Ballpark gives {exact[0].rows}, DuckDB {peer[0].rows}")
    first, *runs = [engine.run(f"ESTIMATE {sql} WITHIN 5% SEED {n}") for n in range(1 + SEEDS)]
    truth = peer[0].rows[0][0]
    held = sum(run.rows[0][0]["low"] <= truth <= run.rows[0][0]["high"] for run in runs)
    cells = [
        name,
        f"{time_of(peer):,.0f}",
        f"{time_of(exact):,.0f}",
        f"{time_of(runs):.3f}",
        f"{time_of(peer) / time_of(runs):,.0f}×",
        f"{median(run.rows_read for run in runs):,.0f}",
        f"{held / SEEDS:.1%}",
        f"{first.milliseconds:,.1f}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("queries", type=Path, help="a SQL file of named COUNT queries")
    parser.add_argument("--only", nargs="+", default=["count", "like", "join", "fanout"])
    parser.add_argument("--scale", type=float, default=10)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    options = parser.parse_args()
    queries = read_queries(options.queries, options.only)
    files = generate(options.scale)

    # One after the other: at scale 10 the two would not fit in memory together.
    peer = DuckDB(options.threads)
    peer_load = sum(peer.run(load_statement(file)).milliseconds for file in files)
    peer_runs = {name: exact_runs(peer, sql) for name, sql in queries.items()}
    peer.close()

    engine = Ballpark(options.threads)
    load = sum(engine.run(load_statement(file)).milliseconds for file in files)
    print(f"Scale {options.scale:g}, {options.threads} threads, DuckDB {duckdb.__version__}.")
    print(f"Loading Parquet: {load / 1e3:.1f} s, against DuckDB's {peer_load / 1e3:.1f} s.\n")
    print("| Query | DuckDB ms | Exact ms | 5% ms | 5% ratio | Rows read | Held | First 5% ms |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name, sql in queries.items():
        print(report(engine, name, sql, peer_runs[name]), flush=True)
    engine.close()


if __name__ == "__main__":
    main()

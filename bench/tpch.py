"""Times estimates against DuckDB's exact answers on TPC-H. See docs/performance.md for the method."""

import argparse
import os
from pathlib import Path

import chart
import duckdb
from engines import EXACT_RUNS, ROOT, Ballpark, DuckDB, exact_runs, generate, load
from queries import (
    add_queries_argument,
    measure,
    print_header,
    print_row,
    print_summary,
    read_queries,
)

SEEDS = [200, 100]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_queries_argument(parser, "a SQL file of named aggregate queries")
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--scale", type=float, default=10)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--chart", type=Path, default=ROOT / "target" / "speed.svg")
    options = parser.parse_args()
    queries = read_queries(options.queries, options.only)
    files = generate(options.scale)

    # The engines run one after the other, because at scale 10 both would not fit in memory.
    peer = DuckDB(options.threads)
    peer_load = load(peer, files)
    peer_memory = peer.memory()
    peer_runs = {name: exact_runs(peer, sql) for name, sql in queries.items()}
    peer.close()

    engine = Ballpark(options.threads)
    own_load = load(engine, files)
    setting = f"scale {options.scale:g}, {options.threads} threads"
    print(f"TPC-H at {setting}, against DuckDB {duckdb.__version__}.")
    print(f"Loading Parquet: {own_load:.1f} s, against DuckDB's {peer_load:.1f} s.\n")
    print_header()
    timings = []
    for name, sql in queries.items():
        timings.append(measure(engine, name, sql, peer_runs[name], SEEDS, EXACT_RUNS))
        print_row(timings[-1].cells())
    print_summary(timings)
    print(f"Memory: {engine.memory() / 1e9:.2f} GB, against DuckDB's {peer_memory / 1e9:.2f} GB.")
    engine.close()
    title = f"Times as fast as DuckDB's exact answer (TPC-H, {setting})"
    options.chart.write_text(chart.draw(timings, title), encoding="utf-8")
    print(f"The chart is {options.chart}.")


if __name__ == "__main__":
    main()

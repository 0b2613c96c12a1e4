"""Compares load times and memory with DuckDB's on TPC-H. See docs/performance.md for the method."""

import argparse
import os

from engines import Ballpark, DuckDB, generate, load
from queries import BOUNDS, add_queries_argument, read_queries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_queries_argument(parser, "a SQL file of named queries, whose indexes count as memory")
    parser.add_argument("--scale", type=float, default=3)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    options = parser.parse_args()
    queries = read_queries(options.queries)

    for form in ("csv", "parquet"):
        files = generate(options.scale, form)
        peer = DuckDB(options.threads)
        peer_load = load(peer, files)
        plain = peer.memory()
        peer.close()
        engine = Ballpark(options.threads)
        own_load = load(engine, files)
        for sql in queries.values():
            for bound in BOUNDS:
                engine.run(f"ESTIMATE {sql} WITHIN {bound}% SEED 0")
        own = engine.memory()
        engine.close()
        times = f"{own_load:.1f} s, {own_load / peer_load:.2f} times DuckDB's {peer_load:.1f} s"
        sizes = f"{own / 1e9:.2f} GB, {own / plain:.2f} times DuckDB's {plain / 1e9:.2f} GB"
        print(f"From {form}: loading takes {times}. Tables and indexes take {sizes}.", flush=True)

    peer = DuckDB(options.threads)
    peer.run("ATTACH ':memory:' AS compressed (COMPRESS)")
    peer.run("USE compressed")
    load(peer, files)
    peer.run("CHECKPOINT compressed")
    print(f"DuckDB's compressed tables take {peer.memory() / 1e9:.2f} GB.")
    peer.close()


if __name__ == "__main__":
    main()

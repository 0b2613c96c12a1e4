"""Times queries on real flight data against DuckDB.

The data is the nycflights13 tables (https://github.com/tidyverse/nycflights13). Neither they nor
the queries are in this repository. docs/performance.md describes the files and the method.
"""

import argparse
import csv
import os
from pathlib import Path

from engines import Ballpark, DuckDB, exact_runs, load, load_statement
from queries import measure, print_header, print_row, print_summary

SEEDS = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="a folder with the tables as *.csv.gz, and queries.tsv"
    )
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if not (options.folder / "queries.tsv").is_file():
        parser.error(f"{options.folder} has no queries.tsv; see docs/performance.md for the files")
    with (options.folder / "queries.tsv").open(newline="") as file:
        listed = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        queries = {f"{row['level']} {number}": row["sql"] for number, row in enumerate(listed, 1)}
    files = sorted(options.folder.glob("*.csv.gz"))

    peer = DuckDB(options.threads)
    peer.run("SET TimeZone = 'UTC'")
    for table in files:
        peer.run(load_statement(table, "nullstr = ['NA', ''], sample_size = -1"))
    # Ballpark stores a time with an offset as a plain UTC timestamp, which is also faster in DuckDB.
    for name in ("flights", "weather"):
        peer.run(f"ALTER TABLE {name} ALTER time_hour TYPE TIMESTAMP")
    peer_runs = {name: exact_runs(peer, sql) for name, sql in queries.items()}
    peer.close()

    engine = Ballpark(options.threads)
    load(engine, files)
    print_header()
    timings = []
    for name, sql in queries.items():
        timings.append(measure(engine, name, sql, peer_runs[name], [SEEDS, SEEDS], SEEDS))
        print_row(timings[-1].cells())
    print_summary(timings)
    engine.close()


if __name__ == "__main__":
    main()

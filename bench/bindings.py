"""Times a prepared estimate from Python against Rust, and a load from Arrow against Parquet.

Install the package first, with `pip install .`.
"""

import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from statistics import median

import ballparkdb
from engines import ROOT

RUNS = 100_000
REPEATS = 5


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def rust_microseconds() -> float:
    report = subprocess.check_output(["cargo", "bench", "--quiet", "--bench", "prepared"], cwd=ROOT)
    return float(re.findall(rb"each time: ([0-9.]+)", report)[0])


def prepared() -> None:
    """Times the statement of prepared.rs, with and without reading its result.

    Python and Rust runs alternate, so that drift in the machine's speed affects both.
    """
    db = ballparkdb.connect()
    db.sql("CREATE TABLE t AS SELECT range % 100 AS x FROM range(1000000)")
    count = db.prepare("ESTIMATE COUNT(*) FROM t WHERE x < ? WITHIN 10%")
    works = [lambda: count.run([50]), lambda: count.run([50]).scalar()]

    def repeat() -> list[float]:
        runs = [[seconds(work) for work in works] for _ in range(RUNS)]
        return [rust_microseconds(), *(1e6 * median(times) for times in zip(*runs, strict=True))]

    rust, own, read = map(median, zip(*(repeat() for _ in range(REPEATS)), strict=True))
    print(f"A prepared count: {own:.1f} µs against Rust's {rust:.1f}.")
    print(f"With its cell read: {read:.1f} µs.")


def loads(path: str) -> None:
    db = ballparkdb.connect()
    rows = "range AS id, range * 7919 % 1000 / 8 AS x, 'shop ' || range % 500 AS shop"
    db.sql(f"COPY (SELECT {rows} FROM range(10000000)) TO '{path}'")
    table = db.sql(f"FROM '{path}'").to_arrow().combine_chunks()
    parquet = f"CREATE OR REPLACE TABLE t AS FROM '{path}'"
    works = [lambda: db.load("t", table, mode="replace"), lambda: db.sql(parquet)]
    runs = [[seconds(work) for work in works] for _ in range(REPEATS)]
    own, other = (median(times) for times in zip(*runs, strict=True))
    print(f"10 million rows: {own:.2f} s from Arrow, {other:.2f} s from Parquet.")


if __name__ == "__main__":
    prepared()
    with tempfile.TemporaryDirectory() as scratch:
        loads(f"{scratch}/rows.parquet")

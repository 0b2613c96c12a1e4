"""Times estimates against DuckDB's exact answers on TPC-H. See docs/performance.md for the method."""

import argparse
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import duckdb
from engines import Answer, Ballpark, DuckDB, exact_runs, generate, load_statement, time_of

# Each bound in percent, and its seeds.
BOUNDS = {5: 200, 1: 40}


@dataclass(frozen=True)
class Row:
    """One query's cells, and its ratios to DuckDB: exact, and then at each bound."""

    cells: list[str]
    ratios: list[float]


def read_queries(file: Path, names: list[str] | None) -> dict[str, str]:
    """The queries of a file in which a `-- name:` comment starts each; or just the named ones."""
    found = dict(re.findall(r"^-- name: (\w+)\n(.*?);", file.read_text(), re.DOTALL | re.MULTILINE))
    missing = [name for name in names or [] if name not in found]
    if missing:
        raise SystemExit(f"{file} has no query named {', '.join(missing)}")
    return {name: found[name] for name in names or found}


def is_same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, str):
        return ours == str(theirs)
    return math.isclose(ours, float(theirs), rel_tol=1e-9)


def share_held(runs: list[Answer], truth: list[list[Any]]) -> float:
    """The share of all the runs' intervals that hold the exact value. Rows are matched by keys."""
    held = []
    for row in (row for run in runs for row in run.rows):
        keys = [at for at, cell in enumerate(row) if not isinstance(cell, dict)]
        exact = next(other for other in truth if all(other[at] == row[at] for at in keys))
        cells = [pair for pair in zip(row, exact, strict=True) if isinstance(pair[0], dict)]
        held += [cell["low"] <= value <= cell["high"] for cell, value in cells]
    return sum(held) / len(held)


def digits(number: float) -> str:
    """Three significant digits, or all those before the point."""
    return f"{number:,.{max(0, 2 - math.floor(math.log10(number)))}f}"


def measure(engine: Ballpark, name: str, sql: str, peer: list[Answer]) -> Row:
    exact = exact_runs(engine, sql)
    truth = exact[0].rows
    pairs = zip(truth, peer[0].rows, strict=True)
    if not all(is_same(*cells) for rows in pairs for cells in zip(*rows, strict=True)):
        raise SystemExit(f"{name}: Ballpark gives {truth}, DuckDB {peer[0].rows}")
    first = engine.run(f"ESTIMATE {sql} SEED 0")
    cells = [name, digits(time_of(peer)), digits(time_of(exact))]
    ratios = [time_of(peer) / time_of(exact)]
    for bound, seeds in BOUNDS.items():
        runs = [engine.run(f"ESTIMATE {sql} WITHIN {bound}% SEED {1 + n}") for n in range(seeds)]
        ratios.append(time_of(peer) / time_of(runs))
        cells += [
            digits(time_of(runs)),
            f"{digits(ratios[-1])}×",
            f"{median(run.rows_read for run in runs):,.0f}",
            f"{share_held(runs, truth):.1%}",
        ]
    return Row([*cells, digits(first.milliseconds)], ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("queries", type=Path, help="a SQL file of named aggregate queries")
    parser.add_argument("--only", nargs="+")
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
    bounds = "".join(f" At {bound}% | Ratio | Rows read | Held |" for bound in BOUNDS)
    print(f"| Query | DuckDB | Exact |{bounds} First estimate |")
    print("|---|" + "--:|" * (3 + 4 * len(BOUNDS)))
    rows = []
    for name, sql in queries.items():
        rows.append(measure(engine, name, sql, peer_runs[name]))
        print(f"| {' | '.join(rows[-1].cells)} |", flush=True)
    engine.close()
    print()
    for at, label in enumerate(["exact", *(f"at {bound}%" for bound in BOUNDS)]):
        ratios = [row.ratios[at] for row in rows]
        mean, least = digits(geometric_mean(ratios)), digits(min(ratios))
        print(f"Against DuckDB, {label}: {mean}× as a geometric mean, and {least}× at the least.")


if __name__ == "__main__":
    main()

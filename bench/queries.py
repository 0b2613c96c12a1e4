"""Reads named queries, times each one exactly and at each bound, and prints the results."""

import argparse
import math
import re
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean, median
from time import sleep
from typing import Any

from engines import ROOT, Answer, Ballpark, time_of

# The bounds, in percent.
BOUNDS = (5, 1)
# The seconds for which a build that a first estimate has started may go on.
LONGEST_BACKGROUND_BUILD = 2
LABELS = ("exact", *(f"at {bound}%" for bound in BOUNDS))


@dataclass(frozen=True)
class Timing:
    """One query's results. Times are medians in milliseconds, and lists follow BOUNDS.

    `peer` is DuckDB's time, `held` is the intervals' coverage, and `first` is the time of the
    single first estimate, which has no seed and finds no index built.
    """

    name: str
    peer: float
    exact: float
    estimates: list[float]
    rows_read: list[float]
    held: list[float]
    first: float

    def ratios(self) -> list[float]:
        """Ballpark's speed-up over DuckDB, in the order of LABELS."""
        return [self.peer / time for time in [self.exact, *self.estimates]]

    def cells(self) -> list[str]:
        ratios = [f"{digits(ratio)}×" for ratio in self.ratios()]
        cells = [f"`{self.name}`", digits(self.peer), digits(self.exact), ratios[0]]
        each = zip(self.estimates, ratios[1:], self.rows_read, self.held, strict=True)
        for time, ratio, rows, held in each:
            cells += [digits(time), ratio, f"{rows:,.0f}", f"{held:.1%}"]
        return [*cells, digits(self.first)]


def add_queries_argument(parser: argparse.ArgumentParser, purpose: str) -> None:
    """Adds the optional argument `queries`, which defaults to the ten queries of tpch.sql."""
    parser.add_argument(
        "queries",
        nargs="?",
        type=Path,
        default=ROOT / "bench" / "tpch.sql",
        help=f"{purpose} (default: bench/tpch.sql)",
    )


def read_queries(file: Path, names: list[str] | None = None) -> dict[str, str]:
    """Reads a file's queries, or only those in `names`. A `-- name:` comment starts each."""
    found = dict(re.findall(r"^-- name: (\w+)\n(.*?);", file.read_text(), re.DOTALL | re.MULTILINE))
    missing = [name for name in names or [] if name not in found]
    if missing:
        raise SystemExit(f"{file} has no query named {', '.join(missing)}")
    return {name: found[name] for name in names or found}


def digits(number: float) -> str:
    """Formats a number with three significant digits, or all those before the point if more."""
    return f"{number:,.{max(0, 2 - math.floor(math.log10(number)))}f}"


def is_same(ours: Any, theirs: Any) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    if isinstance(ours, str):
        return ours == str(theirs)
    return math.isclose(ours, float(theirs), rel_tol=1e-9)


def holds(cell: dict[str, Any], value: Any) -> bool:
    if cell["status"] == "exact":
        return is_same(cell["value"], value)
    return bool(cell["low"] <= value <= cell["high"])


def share_held(runs: list[Answer], truth: list[list[Any]]) -> float:
    """The share of all the runs' intervals that hold the exact value. Rows are matched by keys."""
    held = []
    for row in (row for run in runs for row in run.rows):
        keys = [at for at, cell in enumerate(row) if not isinstance(cell, dict)]
        exact = next(other for other in truth if all(other[at] == row[at] for at in keys))
        held += [holds(*pair) for pair in zip(row, exact, strict=True) if isinstance(pair[0], dict)]
    return sum(held) / len(held)


def measure(
    engine: Ballpark, name: str, sql: str, peer: list[Answer], seeds: list[int], repeats: int
) -> Timing:
    """Times a query `repeats` times exactly, and with `seeds[i]` seeds at the bound `BOUNDS[i]`.

    Exact and estimated runs alternate, so that drift in the machine's speed affects both.
    """
    truth = engine.run(sql).rows
    pairs = zip(truth, peer[0].rows, strict=True)
    if not all(is_same(*cells) for rows in pairs for cells in zip(*rows, strict=True)):
        raise SystemExit(f"{name}: Ballpark gives {truth}, DuckDB {peer[0].rows}")
    first = engine.run(f"ESTIMATE {sql}")
    # A run with a seed waits until all that it needs has been built.
    engine.run(f"ESTIMATE {sql} SEED 0")
    sleep(min(first.milliseconds / 100, LONGEST_BACKGROUND_BUILD))
    exact = []
    estimates: list[list[Answer]] = [[] for _ in BOUNDS]
    for repeat in range(repeats):
        exact.append(engine.run(sql))
        for runs, bound, count in zip(estimates, BOUNDS, seeds, strict=True):
            for seed in range(1 + repeat, 1 + count, repeats):
                runs.append(engine.run(f"ESTIMATE {sql} WITHIN {bound}% SEED {seed}"))
    return Timing(
        name,
        time_of(peer),
        time_of(exact),
        [time_of(runs) for runs in estimates],
        [median(run.rows_read for run in runs) for runs in estimates],
        [share_held(runs, truth) for runs in estimates],
        first.milliseconds,
    )


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_header() -> None:
    bounds = [cell for bound in BOUNDS for cell in (f"At {bound}%", "Ratio", "Rows read", "Held")]
    cells = ["Query", "DuckDB", "Exact", "Ratio", *bounds, "First estimate"]
    print_row(cells)
    print("|---|" + "--:|" * (len(cells) - 1))


def print_summary(timings: list[Timing]) -> None:
    print()
    for at, label in enumerate(LABELS):
        ratios = [timing.ratios()[at] for timing in timings]
        mean = digits(geometric_mean(ratios))
        least = digits(min(ratios))
        print(f"Against DuckDB, {label}: {mean}× as a geometric mean, and {least}× at the least.")
    slower = [
        f"{timing.name} at {bound}% ({digits(time)} against {digits(timing.exact)} ms)"
        for timing in timings
        for bound, time in zip(BOUNDS, timing.estimates, strict=True)
        if time > 1.1 * timing.exact + 0.020
    ]
    count = f"{len(slower)} of {len(BOUNDS) * len(timings)} estimates"
    print(f"{count} take over 1.1 times the exact time plus 20 µs. {', '.join(slower)}")

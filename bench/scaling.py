"""Shows how times change with a second thread, and with ten times the rows.

docs/performance.md has the figures.
"""

import argparse

from engines import Answer, Ballpark, generate, load, time_of
from queries import BOUNDS, LABELS, add_queries_argument, digits, print_row, read_queries

SEEDS = 200
# A comparison stops early once it has taken ENOUGH_TIME milliseconds and had FEWEST_RUNS runs.
ENOUGH_TIME = 2000
FEWEST_RUNS = 3
# Thread counts are compared only where one thread takes longer than this many milliseconds.
LONG = 5


def started(scale: float, threads: int) -> Ballpark:
    engine = Ballpark(threads)
    load(engine, generate(scale))
    return engine


def alternating_runs(a: Ballpark, b: Ballpark, sql: str, bound: int | None) -> list[list[Answer]]:
    """Runs the engines alternately on the same seeds. Drops the first run, which builds indexes."""
    runs: list[list[Answer]] = [[], []]
    for seed in range(SEEDS):
        statement = f"ESTIMATE {sql} WITHIN {bound}% SEED {seed}" if bound else sql
        for engine, own in zip((a, b), runs, strict=True):
            own.append(engine.run(statement))
        if seed >= FEWEST_RUNS and sum(run.milliseconds for run in runs[0][1:]) > ENOUGH_TIME:
            break
    return [own[1:] for own in runs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_queries_argument(parser, "a SQL file of named aggregate queries")
    parser.add_argument("--scale", type=float, default=10)
    options = parser.parse_args()
    queries = read_queries(options.queries)
    large = started(options.scale, 2)
    small = started(options.scale / 10, 2)

    print_row(["At 5%", "A tenth of the rows, ms", "All, ms", "Ratio"])
    print("|---|--:|--:|--:|")
    for name, sql in queries.items():
        few, many = map(time_of, alternating_runs(small, large, sql, BOUNDS[0]))
        print_row([f"`{name}`", digits(few), digits(many), f"{many / few:.2f}"])
    small.close()

    single = started(options.scale, 1)
    print()
    print_row(["Two threads against one", *LABELS])
    print("|---|--:|--:|--:|")
    for name, sql in queries.items():
        cells = [f"`{name}`"]
        for bound in (None, *BOUNDS):
            one, two = alternating_runs(single, large, sql, bound)
            if [run.rows for run in one] != [run.rows for run in two]:
                raise SystemExit(f"{name} gives another result on two threads")
            cells.append(f"{time_of(one) / time_of(two):.2f}×" if time_of(one) > LONG else "")
        print_row(cells)
    single.close()
    large.close()


if __name__ == "__main__":
    main()

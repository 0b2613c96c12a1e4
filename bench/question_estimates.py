"""Estimates questions.sql within 5%, against DuckDB's exact answers in memory.

It reports each question's speed and coverage once the indexes and summaries exist, the memory that
those take, and the time of a first estimate with none built.
"""

import time
from pathlib import Path
from statistics import geometric_mean, mean, median

import duckdb
from engines import ROOT, Answer, Ballpark, DuckDB, exact_runs, load, time_of
from exact import argument_parser
from queries import digits, print_row, read_queries, share_held
from questions import events_file

MEGABYTE = 1 << 20
# The allocator returns freed memory to the system after a delay, so readings of it wait this long.
SETTLING_SECONDS = 2


def settled_memory(engine: Ballpark) -> float:
    time.sleep(SETTLING_SECONDS)
    engine.run("SELECT 1")
    return engine.memory() / MEGABYTE


def estimates(engine: Ballpark, sql: str, seeds: int) -> list[Answer]:
    """Runs an estimate with so many seeds, after one run that waits for what it needs."""
    return [engine.run(f"ESTIMATE {sql} WITHIN 5% SEED {seed}") for seed in range(1 + seeds)][1:]


def first_run(log: Path, sql: str, threads: int) -> float:
    """The time of an estimate on a table that has just been loaded, over the exact time."""
    engine = Ballpark(threads)
    load(engine, [log])
    exact = time_of(exact_runs(engine, sql))
    first = engine.run(f"ESTIMATE {sql} WITHIN 5%").milliseconds
    engine.close()
    return first / exact


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--rows", type=int, default=30_000_000, help="the requests in the log")
    parser.add_argument("--seeds", type=int, default=400)
    parser.add_argument("--file", type=Path, default=ROOT / "bench" / "questions.sql")
    options = parser.parse_args()
    queries = read_queries(options.file, options.queries)
    log = events_file(options.rows)

    peer = DuckDB(options.threads)
    load(peer, [log])
    peer_times = {name: time_of(exact_runs(peer, sql)) for name, sql in queries.items()}
    peer.close()

    engine = Ballpark(options.threads)
    load(engine, [log])
    table = settled_memory(engine)
    runs = {name: estimates(engine, sql, options.seeds) for name, sql in queries.items()}
    summaries = settled_memory(engine) - table
    exact = {name: exact_runs(engine, sql) for name, sql in queries.items()}
    engine.close()

    print(f"{options.threads} threads, DuckDB {duckdb.__version__}. Times are in ms.\n")
    print_row(["Question", "DuckDB", "Exact", "At 5%", "Ratio", "Rows read", "Held", "First run"])
    print("|---|" + "--:|" * 7)
    ratios, held, firsts = [], [], []
    for name, sql in queries.items():
        ratios.append(peer_times[name] / time_of(runs[name]))
        held.append(share_held(runs[name], exact[name][0].rows))
        firsts.append(first_run(log, sql, options.threads))
        times = [peer_times[name], time_of(exact[name]), time_of(runs[name])]
        rows = median(run.rows_read for run in runs[name])
        figures = [f"{digits(ratios[-1])}×", f"{rows:,.0f}", f"{held[-1]:.1%}", f"{firsts[-1]:.2f}"]
        print_row([f"`{name}`", *map(digits, times), *figures])

    fast = sum(ratio >= 10 for ratio in ratios)
    print(f"\nAgainst DuckDB: {digits(geometric_mean(ratios))}× as a geometric mean, ", end="")
    print(f"{fast} of {len(ratios)} at 10× or more, and {digits(min(ratios))}× at the least.")
    print(f"Intervals held: {mean(held):.1%} overall, and {min(held):.1%} at the least.")
    print(f"A first run takes at most {max(firsts):.2f} times the exact time.")
    print(f"The table takes {table:,.0f} MB, and its indexes and summaries {summaries:,.0f} MB.")


if __name__ == "__main__":
    main()

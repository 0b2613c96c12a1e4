"""Runs all 22 TPC-H queries on Ballpark and DuckDB, checks that they agree, and compares times."""

import argparse
import datetime
import json
import math
import os
import re
import subprocess
from decimal import Decimal
from pathlib import Path
from statistics import geometric_mean

import duckdb
from engines import ROOT, Ballpark, DuckDB, exact_runs, generate, load, time_of

# The specification's validation values for each query's parameters.
PARAMETERS = """90
15|BRASS|EUROPE
BUILDING|1995-03-15
1993-07-01
ASIA|1994-01-01
1994-01-01|0.06|24
FRANCE|GERMANY
BRAZIL|AMERICA|ECONOMY ANODIZED STEEL
green
1993-10-01
GERMANY|0.0001
MAIL|SHIP|1994-01-01
special|requests
1995-09-01
1996-01-01
Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9
Brand#23|MED BOX
300
Brand#12|Brand#23|Brand#34|1|10|20
forest|1994-01-01|CANADA
SAUDI ARABIA
13|31|23|29|30|18|17""".splitlines()
LIMITS = {2: 100, 3: 10, 10: 20, 18: 100, 21: 100}


def templates() -> list[str]:
    """The queries' texts, from the source of the tpchgen crate."""
    command = ["cargo", "metadata", "--format-version", "1"]
    packages = json.loads(subprocess.check_output(command, cwd=ROOT))["packages"]
    manifest = next(one["manifest_path"] for one in packages if one["name"] == "tpchgen")
    source = (Path(manifest).parent / "src" / "q_and_a" / "queries.rs").read_text()
    return re.findall(r'const Q\d+: &str = r#"(.*?)"#', source, re.DOTALL)


def statements(number: int, template: str) -> tuple[list[str], str]:
    """Fills in a query's parameters. Returns the views that it needs, and the query itself."""
    values = PARAMETERS[number - 1].split("|")
    text = re.sub(r":(\d+)", lambda found: values[int(found[1]) - 1], template)
    parts = [part.strip() for part in text.replace("day (3)", "day").replace(":s", "0").split(";")]
    query = next(part for part in parts if part.startswith("select"))
    limit = f" LIMIT {LIMITS[number]}" if number in LIMITS else ""
    return [part for part in parts if part.startswith("create")], query + limit


def same(ours: object, theirs: object) -> bool:
    if isinstance(ours, float) and isinstance(theirs, float | Decimal):
        return math.isclose(ours, theirs, rel_tol=1e-12)
    return ours == (theirs.isoformat() if isinstance(theirs, datetime.date) else theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    options = parser.parse_args()
    engines: list[Ballpark | DuckDB] = [Ballpark(options.threads), DuckDB(options.threads)]
    for engine in engines:
        load(engine, generate(options.scale))

    print(f"Scale {options.scale:g}, {options.threads} threads, DuckDB {duckdb.__version__}.\n")
    print("| Query | Rows | DuckDB ms | Ballpark ms | Times as fast |\n|--:|--:|--:|--:|--:|")
    ratios = []
    for number, template in enumerate(templates(), 1):
        views, query = statements(number, template)
        for engine in engines:
            for view in views:
                engine.run(view)
        ours, theirs = (exact_runs(engine, query) for engine in engines)
        for a, b in zip(ours[0].rows, theirs[0].rows, strict=True):
            if not all(map(same, a, b)):
                raise SystemExit(f"Q{number}: Ballpark gives {a}, DuckDB {b}")
        ratios.append(time_of(theirs) / time_of(ours))
        times = f"{time_of(theirs):.0f} | {time_of(ours):.0f} | {ratios[-1]:.2f}"
        print(f"| {number} | {len(ours[0].rows):,} | {times} |", flush=True)
    print(f"\nGeometric mean {geometric_mean(ratios):.2f}, worst {min(ratios):.2f}.")
    for engine in engines:
        engine.close()


if __name__ == "__main__":
    main()

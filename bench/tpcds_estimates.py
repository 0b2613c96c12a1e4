"""Counts the TPC-DS queries that ESTIMATE samples within 10%, and says why the others are not."""

import json
import subprocess
from collections import defaultdict

from engines import load_statement, release_program
from tpcds import parse_options, read_workload


def outcome(reply: dict[str, object]) -> str:
    """Says whether a query was sampled and, if it was not, gives the cause without its remedy."""
    error, report, warnings = (reply.get(field) for field in ("error", "estimate", "warnings"))
    if isinstance(error, dict):
        return f"refused: {error['message']}"
    assert isinstance(report, dict) and isinstance(warnings, list)
    if report["stop"] != "exact":
        return "sampled"
    for warning in warnings:
        if warning["code"] == "not_sampled":
            return "not sampled: " + str(warning["message"].split(", as ", 1)[1].split(";")[0])
    if len(report["phases"]) > 1:
        return "exact after a pilot, as the bound needs most of the rows"
    return "exact with no pilot, as that is cheaper or a sum has no range"


def main() -> None:
    tables, queries = read_workload(parse_options(__doc__))
    statements = [load_statement(table) for table in tables]
    statements += [f"ESTIMATE {sql}\nWITHIN 10% SEED 1" for sql in queries.values()]
    command = [str(release_program()), "--format", "json", "--keep-going"]
    script = "".join(f"{statement};\n" for statement in statements)
    ran = subprocess.run(command, input=script, stdout=subprocess.PIPE, text=True, check=False)
    by_outcome = defaultdict(list)
    for name, line in zip(queries, ran.stdout.splitlines()[len(tables) :], strict=True):
        by_outcome[outcome(json.loads(line))].append(name)
    for cause, names in sorted(by_outcome.items(), key=lambda item: -len(item[1])):
        print(f"{len(names):3} {cause}\n    {' '.join(names)}")


if __name__ == "__main__":
    main()

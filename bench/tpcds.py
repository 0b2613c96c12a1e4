"""Runs the 99 TPC-DS queries on Ballpark and DuckDB, checks that they agree, and compares times."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from engines import ROOT
from exact import argument_parser, compare, start

# The generator is an extension, which loads only into the DuckDB that has its version.
GENERATOR = ["duckdb==2.0.0", "duckdb-extension-tpcds==2.0.0"]


def generate(folder: Path, scale: float) -> None:
    """Writes the tables and queries, with a Python environment that is made for the purpose."""
    with tempfile.TemporaryDirectory() as environment:
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        python = str(Path(environment) / "bin" / "python")
        subprocess.run([python, "-m", "pip", "install", "--quiet", *GENERATOR], check=True)
        script = str(ROOT / "bench" / "tpcds_data.py")
        subprocess.run([python, script, str(folder), str(scale)], check=True)


def parse_options(description: str | None) -> argparse.Namespace:
    parser = argument_parser(description)
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument(
        "--data", type=Path, help="the folder of tables and queries, kept for reuse"
    )
    return parser.parse_args()


def read_workload(options: argparse.Namespace) -> tuple[list[Path], dict[str, str]]:
    """The files of the tables, and the queries by name. Both are generated if need be."""
    folder = options.data or ROOT / "target" / f"tpcds-{options.scale:g}"
    if not (folder / "q99.sql").exists():
        generate(folder, options.scale)
    files = sorted(folder.glob("q*.sql"))
    queries = {file.stem: file.read_text().strip().removesuffix(";") for file in files}
    return sorted(folder.glob("*.parquet")), queries


def main() -> None:
    options = parse_options(__doc__)
    tables, queries = read_workload(options)
    compare(start(tables, options.threads), queries, options)


if __name__ == "__main__":
    main()

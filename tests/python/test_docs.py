"""Runs the examples in the README and the docs, each page in a folder and a database of its own.

A `text` block is grammar or output, unless it has the shell's prompt. Of an `sh` block, the lines
that run the program are run here. Those that build and install are `.ci/run`'s and `.ci/packaging`'s.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILT = Path(os.environ.get("BALLPARK_BUILT", ROOT / "target" / "debug"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DATA = """
CREATE TABLE flights AS SELECT 'N' || range % 900 AS tailnum, IF(range % 2 = 0, 'EWR', 'JFK') AS origin,
  range * 7919 % 300 - 60 AS arr_delay, range % 90 AS dep_delay FROM range(100000);
CREATE TABLE planes AS SELECT 'N' || range AS tailnum, range % 400 AS seats FROM range(900);
CREATE TABLE readings AS SELECT range % 8 AS zone, range % 1000 / 10 AS level FROM range(100000);
CREATE TABLE stock AS SELECT 7 AS item, 1 AS held;
CREATE TABLE sales (item INTEGER, sold TIMESTAMP);
CREATE TABLE notes AS SELECT '=1' AS note, true AS is_open;
CREATE TABLE orders AS SELECT range % 50 AS shop, range % 97 AS price FROM range(100000);
COPY flights TO 'flights.csv';
COPY flights TO 'flights.csv.gz';
COPY flights TO 'more/1.parquet';
COPY planes TO 'planes.parquet';
"""
MADE_BY_THE_PAGE = {"files.md": "DROP TABLE flights;", "tutorial.md": "DROP TABLE orders;"}
FILES = {
    "odd.txt": "zip;n\n01234;-\n",
    "queries.sql": "SELECT SUM(price) FROM orders WHERE shop = 7;",
}


def shell(command, **more):
    path = f"{BUILT}:{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", command],
        env=os.environ | {"PATH": path, "LD_LIBRARY_PATH": str(BUILT), "HOME": os.getcwd()},
        capture_output=True,
        text=True,
        check=False,
        **({"input": ""} | more),
    )
    assert done.returncode == 0, f"{command}\n{more}\n{done.stderr}"
    return done.stdout


def run_sql(code):
    if "ATTACH" in code:
        if "BALLPARK_CLUSTER" not in os.environ:
            pytest.skip("it needs tests/cluster/run.py")
        code = code.replace("http://localhost:8123", os.environ["BALLPARK_CLUSTER"])
    return shell("ballpark --db page.ballpark --format json", input=code)


def run_text(code):
    typed = re.findall(r"^(?:ballpark>|     \.\.\.>) (.*)", code, re.MULTILINE)
    if typed:
        shell("ballpark --tpch 0.01", input="\n".join(typed))


def run_sh(code):
    for line in code.splitlines():
        command = line.replace("cargo run --release -p ballparkdb-shell -- ", "ballpark ")
        if command.startswith("ballpark "):
            shell(
                command.replace("--tpch 1", "--tpch 0.01").replace("examples/", f"{ROOT}/examples/")
            )


def run_json(code):
    real = json.loads(
        run_sql("ESTIMATE COUNT(*) FROM flights WHERE arr_delay > 60 SAMPLING random")
    )
    shown = json.loads(code)
    assert (shown.keys(), shown["estimate"].keys()) == (real.keys(), real["estimate"].keys())


def run_rust(code):
    # A line of the engine's own is quoted, and is tested where it stands.
    if not any(code.strip() in path.read_text() for path in ROOT.glob("exec/src/function/*.rs")):
        Path("main.rs").write_text(f"fn main() -> ballparkdb::Result<()> {{ {code} Ok(()) }}")
        library = f"--extern ballparkdb={BUILT}/libballparkdb.rlib -L {BUILT}/deps"
        rustc = (
            subprocess.check_output(["rustc", "--print", "sysroot"], text=True).strip()
            + "/bin/rustc"
        )
        shell(f"{rustc} --edition 2024 {library} main.rs && ./main")


def run_c(code):
    Path("main.c").write_text(code)
    shell(f"cc -Wall -Werror main.c -I {ROOT}/bindings/c/include -L {BUILT} -lballpark && ./a.out")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("more").mkdir()
    for name, text in FILES.items():
        Path(name).write_text(text)
    run_sql(DATA + MADE_BY_THE_PAGE.get(page.name, ""))
    python = []
    runners = {
        "sql": run_sql,
        "text": run_text,
        "sh": run_sh,
        "json": run_json,
        "rust": run_rust,
        "c": run_c,
        "python": python.append,
    }
    for language, code in re.findall(
        r"^```(\w*)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL
    ):
        runners[language](code)
    shell(sys.executable, input="\n".join(python))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in path.read_text().lower()

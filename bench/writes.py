"""Times the appender against DuckDB's, reopening against loading, and loads of two sizes."""

import ctypes
import importlib
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

from engines import ROOT, Ballpark, generate, load

RUNS = 5
# Each case is the total number of rows, and the number between two flushes.
APPENDS = [(10_000_000, 10_000_000), (10_000_000, 100_000), (2_000_000, 1000), (200_000, 10)]


def own_append(rows: int, rows_per_flush: int) -> float:
    command = ["cargo", "bench", "--quiet", "--bench", "appender", "--"]
    return float(subprocess.check_output([*command, str(rows), str(rows_per_flush)], cwd=ROOT))


def peer_append(peer: ctypes.CDLL, rows: int, rows_per_flush: int) -> float:
    failed = peer.set_up()
    start = time.perf_counter()
    failed = failed or peer.append(rows, rows_per_flush)
    seconds = time.perf_counter() - start
    if failed or peer.tear_down():
        raise RuntimeError("DuckDB's appender failed")
    return seconds


def appenders(scratch: Path) -> None:
    library = str(importlib.import_module("_duckdb").__file__)
    shim = scratch / "appender.so"
    source = ROOT / "bench" / "appender.c"
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, library, "-o", shim], check=True)
    peer = ctypes.CDLL(str(shim))
    print("| Rows a flush | Million rows a second | DuckDB's | Ratio |\n|--:|--:|--:|--:|")
    for rows, each in APPENDS:
        runs = [(own_append(rows, each), peer_append(peer, rows, each)) for _ in range(RUNS)]
        own, other = (rows / median(times) / 1e6 for times in zip(*runs, strict=True))
        print(f"| {each:,} | {own:.2f} | {other:.2f} | {own / other:.2f}× |", flush=True)


def loaded(files: list[Path], *arguments: str) -> tuple[float, int]:
    engine = Ballpark(2, *arguments)
    seconds = load(engine, files)
    memory = engine.memory()
    engine.close()
    return seconds, memory


def reopened(path: Path) -> float:
    """The seconds that a process takes to start, open the stored database and exit."""
    command = [ROOT / "target" / "release" / "ballpark", "--db", path, "-c", "SHOW TABLES"]
    start = time.perf_counter()
    subprocess.run([str(word) for word in command], check=True, capture_output=True)
    return time.perf_counter() - start


def loads(scratch: Path) -> None:
    small = generate(0.3, "csv")
    large = generate(3, "csv")
    small_time, small_memory = loaded(small)
    large_time, large_memory = loaded(large)
    print(
        f"Ten times the rows take {large_time / small_time:.1f} times as long to load,"
        f" and {large_memory / small_memory:.1f} times the memory."
    )
    loaded(large, "--db", str(scratch / "stored"))
    opening = median(reopened(scratch / "stored") for _ in range(RUNS))
    print(f"Reopening takes {opening:.1f} s, {large_time / opening:.1f} times as fast as from CSV.")


def main() -> None:
    with tempfile.TemporaryDirectory(dir=ROOT / "target") as scratch:
        appenders(Path(scratch))
        loads(Path(scratch))


if __name__ == "__main__":
    main()

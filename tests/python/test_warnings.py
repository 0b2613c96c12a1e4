"""A result's warnings reach a user who takes only its rows."""

import subprocess
import sys
import warnings

import ballparkdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

EMPTY_AND_WARNS = "ESTIMATE MAX(x) FROM t HAVING MAX(x) < 0"
WAYS_OUT = {
    "to_pandas": lambda db, sql: db.sql(sql).to_pandas(),
    "to_polars": lambda db, sql: db.sql(sql).to_polars(),
    "to_arrow": lambda db, sql: db.sql(sql).to_arrow(),
    "pyarrow": lambda db, sql: pa.table(db.sql(sql)),
    "polars": lambda db, sql: pl.DataFrame(db.sql(sql)),
    "read_sql": lambda db, sql: pd.read_sql(sql, db),
    "fetchall": lambda db, sql: db.execute(sql).fetchall(),
    "fetchone": lambda db, sql: db.execute(sql).fetchone(),
    "iteration": lambda db, sql: list(db.execute(sql)),
    "write": lambda db, sql: db.execute(f"CREATE OR REPLACE TABLE copied AS {sql}"),
}


@pytest.fixture
def db():
    with ballparkdb.connect() as connection:
        connection.sql("CREATE TABLE t AS SELECT range % 1000 AS x FROM range(100000)")
        yield connection


def issued(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [one for one in caught if "pandas only supports" not in str(one.message)]


@pytest.mark.parametrize("way_out", WAYS_OUT.values(), ids=WAYS_OUT)
def test_each_way_out_warns_once_at_the_users_line(db, way_out):
    (warning,) = issued(lambda: way_out(db, EMPTY_AND_WARNS))
    assert warning.category is ballparkdb.ResultWarning
    assert (warning.message.code, warning.filename) == ("not_sampled", __file__)
    assert not issued(lambda: way_out(db, "SELECT MAX(x) FROM t"))


def test_a_frame_that_may_lack_rows_says_so_each_time():
    # Each group has 100,000 rows, so its interval reaches over the threshold.
    script = """
import ballparkdb
db = ballparkdb.connect()
db.sql("CREATE TABLE t AS SELECT range % 2 AS g FROM range(200000)")
result = db.sql("ESTIMATE g, COUNT(*) FROM t GROUP BY g HAVING COUNT(*) > 100000 SAMPLING random SEED 1")
assert 0 < result.estimate.undecided_left_out == 2 - len(result)
for _ in range(3):
    result.to_arrow()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stderr.count("ResultWarning: rows_may_be_missing") == 3


def test_a_result_that_keeps_its_warnings_issues_none(db):
    assert not issued(lambda: list(db.sql(EMPTY_AND_WARNS)))
